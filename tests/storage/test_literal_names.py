"""No name is read as a pattern, and writing one thing never touches another."""

from pathlib import Path

import fsspec
import numpy as np
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import scalegmrf as sg
from scalegmrf.storage.atomic import atomic_write, remove_leftovers
from tests.imaging.photographs import grey
from tests.servers import s3_server

MODEL = Path(__file__).parents[1] / "fixtures" / "mixture-v1.npz"
patterns = pytest.mark.parametrize("name", ["p[8]", "p*", "p?"])


@pytest.fixture(scope="module")
def s3():
    with s3_server() as server:
        yield server


@pytest.fixture(params=["file", "memory", "s3"])
def place(request, tmp_path):
    """The URL of an empty folder, and its storage options."""
    if request.param == "s3":
        return f"s3://bucket/{tmp_path.name}", request.getfixturevalue("s3").options
    return f"{request.param}://{tmp_path}", {}


def contents(url, options):
    files, path = fsspec.url_to_fs(url, use_listings_cache=False, **options)
    return {key.removeprefix(f"{path}/"): files.cat_file(key) for key in files.find(path)}


@patterns
def test_replacing_a_patch_store_spares_the_stores_that_its_name_matches(name, place):
    folder, options = place

    def extract(store, n_patches, **more):
        arguments = {"patch_size": 2, "random_state": 0, "storage_options": options}
        return sg.extract_patches([grey(20)], f"{folder}/{store}", n_patches, **arguments, **more)

    neighbour = extract("p8", 50)[:]
    before = contents(folder, options)
    extract(name, 40_000)
    with pytest.raises(FileExistsError):
        extract(name, 50)
    assert np.array_equal(extract(name, 50, overwrite=True)[:], neighbour)
    twin = {key.replace("p8", name): content for key, content in before.items()}
    assert contents(folder, options) == before | twin


@patterns
def test_a_model_is_saved_replaced_and_loaded_under_its_very_name(name, place):
    folder, options = place
    with atomic_write(f"{folder}/p8", storage_options=options) as file:
        file.write(b"mine")
    model = sg.load(MODEL)
    for overwrite in (False, True):
        model.save(f"{folder}/{name}", overwrite=overwrite, storage_options=options)
    assert np.array_equal(sg.load(f"{folder}/{name}", storage_options=options).means_, model.means_)
    found = contents(folder, options)
    assert (found.keys(), found["p8"]) == ({"p8", name}, b"mine")


def test_saving_onto_a_folder_or_a_prefix_is_refused(place):
    folder, options = place
    model = sg.load(MODEL)
    model.save(f"{folder}/inside", storage_options=options)
    for target in (folder, f"{folder}/", f"{folder}/new/"):
        with pytest.raises(IsADirectoryError):
            model.save(target, overwrite=True, storage_options=options)
        with pytest.raises(IsADirectoryError):
            sg.GMRFMixture(checkpoint=target, storage_options=options).fit(np.eye(3))
    assert contents(folder, options).keys() == {"inside"}


@pytest.mark.parametrize("refusal", ["none", "loud", "silent"])
def test_a_file_is_replaced_where_a_rename_will_not_replace_it(refusal, tmp_path, monkeypatch):
    def rename(self, source, target):
        if refusal == "none" or not self.exists(target):
            self.store[target] = self.store.pop(source)
        elif refusal == "loud":
            raise FileExistsError(target)

    monkeypatch.setattr(MemoryFileSystem, "mv", rename)
    for content in (b"old", b"new"):
        with atomic_write(f"memory://{tmp_path}/file", overwrite=True) as file:
            file.write(content)
    assert contents(f"memory://{tmp_path}", {}) == {"file": b"new"}


def test_a_file_that_appears_during_a_write_is_kept(tmp_path):
    with pytest.raises(FileExistsError), atomic_write(tmp_path / "file"):
        (tmp_path / "file").write_bytes(b"theirs")
    assert contents(str(tmp_path), {}) == {"file": b"theirs"}


def test_a_write_under_way_is_not_taken_for_a_leftover(tmp_path):
    with atomic_write(tmp_path / "file") as file:
        file.write(b"whole")
        remove_leftovers(tmp_path / "file")
    assert contents(str(tmp_path), {}) == {"file": b"whole"}
