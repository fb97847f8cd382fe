# One fit as a job of the Dask operator, which removes the cluster when the fit ends.
# Replace REGISTRY and BUCKET. The secret "s3" holds AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: scalegmrf
spec:
  job:
    spec:
      restartPolicy: OnFailure # and resume from the checkpoint
      containers:
        - name: fit
          image: &image REGISTRY/scalegmrf
          envFrom: &credentials
            - secretRef: {name: s3}
          args:
            - scalegmrf
            - fit
            - s3://BUCKET/patches.zarr
            - s3://BUCKET/prior.npz
            - --checkpoint=s3://BUCKET/prior.ckpt
            - --scheduler=$(DASK_SCHEDULER_ADDRESS)
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          containers:
            - name: worker
              image: *image
              envFrom: *credentials
              args: [dask-cuda-worker, --name=$(DASK_WORKER_NAME), --nthreads=8, --memory-limit=8GiB]
              resources:
                limits: {nvidia.com/gpu: "1", cpu: "8", memory: 8Gi}
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: *image
              envFrom: *credentials
              args: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
        service:
          type: ClusterIP
          selector: {dask.org/cluster-name: scalegmrf, dask.org/component: scheduler}
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
---
# A scheduler runs any code sent to it, so only this job's pods and the operator may connect.
# Your network plugin must enforce policies.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: scalegmrf
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: scalegmrf}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: scalegmrf}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
