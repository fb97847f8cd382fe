import pytest

from scalegmrf.imaging.files.file_restoration import restore_file
from scalegmrf.imaging.files.picture_restoration import Restoration


@pytest.fixture
def halve(tmp_path, monkeypatch):
    """Restores one file into another by halving its values, and returns the warnings."""
    monkeypatch.chdir(tmp_path)
    restore = Restoration(lambda pixels, **_: (pixels / 2).astype(pixels.dtype), {}, {})

    def run(source="in.tif", target="out.tif"):
        report = restore_file(tmp_path / source, tmp_path / target, restore, overwrite=True)
        return " ".join(report.warnings)

    return run
