import dask.array as da
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import scalegmrf as sg
from tests.reference import clusters

X = clusters(20_001)[0].astype(np.float32)


def fit(source, **options):
    return sg.GMRFMixture(3, precision=sg.Dense(), random_state=0, **options).fit(source)


@pytest.fixture(scope="module")
def expected():
    return fit(X)


@pytest.fixture
def store(tmp_path):
    path = tmp_path / "rows é.zarr"
    zarr.create_array(path, data=X, chunks=(5000, 6))
    return path


@pytest.mark.parametrize(
    "layout",
    [
        {"chunks": (5000, 6)},
        {"chunks": (20_001, 1)},
        {"chunks": (3333, 4), "zarr_format": 2},
        {"chunks": (1000, 6), "shards": (7000, 6)},
        {"chunks": (9000, 2, 2), "data": X.reshape(-1, 2, 3)},
        {"chunks": (9000, 6), "name": "deep/inside"},
    ],
)
def test_any_layout_gives_the_same_bits(layout, expected, tmp_path):
    array = zarr.create_array(tmp_path / "X.zarr", **({"data": X} | layout))
    for source in (tmp_path / "X.zarr", array):
        assert fit(source).lower_bounds_ == expected.lower_bounds_


def test_a_zipped_store_works(expected, tmp_path):
    with zarr.storage.ZipStore(tmp_path / "X.zip", mode="w") as zipped:
        zarr.create_array(zipped, data=X, chunks=(5000, 6))
    assert fit(tmp_path / "X.zip").lower_bounds_ == expected.lower_bounds_


def test_the_starts_sample_does_not_depend_on_the_source(tmp_path):
    big = clusters(300_000, n=3)[0]
    weights = np.random.default_rng(0).integers(4, size=len(big))
    stored = zarr.create_array(tmp_path / "X.zarr", data=big, chunks=(70_001, 2))
    inputs = [(big, weights), (stored, weights), (da.from_array(big, 9999), da.from_array(weights))]
    model = sg.GMRFMixture(3, precision=sg.Dense(), random_state=0)
    bounds = [model.fit(rows, sample_weight=w).lower_bounds_ for rows, w in inputs]
    assert bounds[0] == bounds[1] == bounds[2]


@pytest.mark.parametrize("method", ["predict", "predict_proba", "score_samples"])
def test_lazy_input_gives_lazy_output(method, expected, store):
    for source in (store, da.from_array(X, chunks=(7777, 2))):
        result = getattr(expected, method)(source)
        assert isinstance(result, da.Array)
        assert_array_equal(result.compute(), getattr(expected, method)(X), strict=True)


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_a_bad_value_deep_in_a_store_is_named_by_its_row(value, word, store):
    zarr.open_array(store)[19_000, 4] = value
    with pytest.raises(ValueError, match=f"{word} at row 19000, column 4"):
        fit(store)


def test_a_missing_chunk_is_named_and_can_be_allowed(store):
    (store / "c/2/0").unlink()
    with pytest.raises(sg.FormatError, match=r"c/2/0 \(rows 10,000.*allow_missing_chunks=True"):
        fit(store)
    filled = X.copy()
    filled[10_000:15_000] = 0
    model = sg.GMRFMixture(allow_missing_chunks=True).fit(store)
    assert_allclose(model.means_[0], filled.mean(axis=0, dtype=float))


def test_a_corrupt_chunk_is_named(store):
    chunk = store / "c/3/0"
    chunk.write_bytes(chunk.read_bytes()[:999])
    with pytest.raises(sg.FormatError, match=r"c/3/0 .* corrupt"):
        fit(store)


@pytest.mark.parametrize(
    ("mark", "message"),
    [({"version": 1}, "interrupted"), ({"version": 2, "complete": True}, "newer release")],
)
def test_our_own_stores_must_be_complete_and_not_from_the_future(mark, message, store):
    zarr.open_array(store).attrs["scalegmrf"] = mark
    with pytest.raises(sg.FormatError, match=message):
        fit(store)


def test_a_group_of_several_arrays_lists_them(tmp_path):
    for name in ("train", "test"):
        zarr.create_array(tmp_path, name=name, data=X[:9])
    with pytest.raises(ValueError, match=r"\['test', 'train'\]"):
        fit(tmp_path)


def test_a_wrong_path_is_an_error_that_creates_nothing(tmp_path):
    for path in (tmp_path / "typo.zarr", tmp_path):
        with pytest.raises(FileNotFoundError, match="no Zarr array"):
            fit(path)
    assert not list(tmp_path.iterdir())
    np.save(tmp_path / "X.npy", X)
    with pytest.raises(ValueError, match=r"numpy\.load"):
        fit(tmp_path / "X.npy")
