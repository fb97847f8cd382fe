# From the repository's root: docker build -f cluster/Dockerfile -t REGISTRY/scalegmrf .
# The CUDA libraries come from the extra; the node supplies only the driver.
FROM python:3.12-slim
COPY pyproject.toml README.md LICENSE /source/
COPY scalegmrf /source/scalegmrf
RUN pip install --no-cache-dir "/source[cuda13,s3]" && useradd --create-home dask
# The compiled code serves nodes with this machine's kind of processor. Others compile on first use.
RUN scalegmrf compile
USER dask
