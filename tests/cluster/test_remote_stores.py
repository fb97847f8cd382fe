"""Patches, models and checkpoints on a moto S3 server on loopback, with made-up credentials."""

import logging
import pickle
import traceback

import fsspec
import numpy as np
import pytest
import skimage.data

import scalegmrf as sg
from scalegmrf.cli.doctor import examine
from scalegmrf.storage.locations import redact
from tests.cluster import harness
from tests.cluster.harness import N_ITERATIONS, assert_identical, mixture, undisturbed
from tests.servers import KEY, SECRET, s3_server


@pytest.fixture(scope="module")
def options(store):
    with s3_server() as server:
        server.files.put(str(store), "bucket/rows.zarr", recursive=True)
        yield server.options


def assert_no_credentials(*things):
    for thing in things:
        data = thing if isinstance(thing, bytes) else str(thing).encode()
        assert KEY.encode() not in data
        assert SECRET.encode() not in data


def test_a_fit_from_s3_equals_the_fit_from_disk_and_shows_no_credentials(options, caplog, capfd):
    caplog.set_level(logging.INFO)
    caplog.set_level(logging.DEBUG, "scalegmrf")
    model = mixture(storage_options=options, checkpoint="s3://bucket/a/fit.ckpt", verbose=True)
    assert_no_credentials(repr(model), model._repr_mimebundle_())
    assert_identical(model.fit("s3://bucket/rows.zarr"), undisturbed())
    model.save("s3://bucket/a/model.npz", storage_options=options)
    loaded = sg.load("s3://bucket/a/model.npz", storage_options=options)
    assert_identical(loaded, model)
    with pytest.raises(FileExistsError):
        model.save("s3://bucket/a/model.npz", storage_options=options)
    files = fsspec.filesystem("s3", **options).cat("bucket/a/*")
    assert sorted(files) == ["bucket/a/fit.ckpt", "bucket/a/model.npz"]
    assert_no_credentials(*files.values(), pickle.dumps(model), loaded.get_params())
    assert_no_credentials(caplog.text, *capfd.readouterr())


@pytest.mark.slow
def test_workers_read_s3_and_resume_from_a_checkpoint_there(options, client, cluster):
    arguments = {"storage_options": options, "checkpoint": "s3://bucket/resumed.ckpt"}
    mixture(max_iter=3, **arguments).fit(harness.rows())
    harness.hook(harness.ITERATION, harness.note, "iteration")
    assert_identical(mixture(**arguments).fit("s3://bucket/rows.zarr"), undisturbed())
    assert len(harness.calls) == N_ITERATIONS - 3
    assert [report.store_error for report in examine("s3://bucket/rows.zarr", options)] == [
        None
    ] * 2

    system = fsspec.filesystem("s3", **options)
    system.copy("bucket/rows.zarr", "bucket/holed.zarr", recursive=True)
    system.rm_file("bucket/holed.zarr/c/5/0")
    with pytest.raises(sg.FormatError, match=r"Chunk c/5/0 .* is missing") as caught:
        mixture(storage_options=options).fit("s3://bucket/holed.zarr")
    logs = client.get_worker_logs(), client.get_scheduler_logs(), client.get_events()
    story = list(cluster.scheduler.transition_log)
    assert_no_credentials(traceback.format_exception(caught.value), *logs, story)


def test_patches_written_to_s3_give_the_prior_that_those_on_disk_do(options, tmp_path):
    priors = []
    for url, given in ((tmp_path / "p.zarr", None), ("s3://bucket/p.zarr", options)):
        sg.extract_patches(
            [skimage.data.camera()],
            url,
            2000,
            patch_size=4,
            color="gray",
            random_state=0,
            storage_options=given,
        )
        priors.append(sg.fit_patch_prior(url, 2, max_iter=2, random_state=0, storage_options=given))
    priors[1].save("s3://bucket/prior.npz", storage_options=options)
    loaded = sg.load("s3://bucket/prior.npz", storage_options=options)
    assert_identical(loaded.mixture, priors[0].mixture)
    assert_no_credentials(repr(priors[1]), pickle.dumps(priors[1]))


def test_a_checkpoint_in_a_missing_bucket_fails_before_any_work(options):
    harness.hook(
        "scalegmrf.engine.rows.interface:Rows.stored_blocks", harness.fail, AssertionError("worked")
    )
    with pytest.raises(OSError, match=r"Cannot use s3://typo/fit\.ckpt"):
        mixture(storage_options=options, checkpoint="s3://typo/fit.ckpt").fit(harness.rows())


def test_an_outage_of_the_checkpoints_store_loses_no_fit_and_logs_no_secret(options, caplog):
    def break_the_store():
        error = RuntimeError(f"signature for {KEY} with {SECRET} is wrong")
        harness.replace("s3fs:S3FileSystem._call_s3", lambda *_, **__: harness.fail(error))

    harness.hook(harness.ITERATION, break_the_store, nth=2)
    model = mixture(storage_options=options, checkpoint="s3://bucket/outage.ckpt")
    assert_identical(model.fit(harness.rows()), undisturbed())
    assert "Could not update the checkpoint s3://bucket/outage.ckpt" in caplog.text
    assert_no_credentials(caplog.text)


def test_a_password_in_a_checkpoints_url_is_not_shown_or_pickled():
    model = mixture(max_iter=0, checkpoint=f"memory://me:{SECRET}@host/fit.ckpt")
    model.fit(np.random.default_rng(0).normal(size=(100, 6)))
    fsspec.filesystem("memory").rm_file(model.checkpoint)
    assert_no_credentials(repr(model), pickle.dumps(model))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sftp://me:hunter2@host/a", "sftp://host/a"),
        ("s3://KEY:se/cr+et@bucket/a", "s3://bucket/a"),
        ("ftp://me:p@ss@host:21/a", "ftp://host:21/a"),
        ("https://token@host/a", "https://host/a"),
        ("no 'https://host/a?sig=x&y=z' here", "no 'https://host/a' here"),
        ("zip://a::ftp://me:pw@host/b.zip", "zip://host/b.zip"),
        ("http://host:9000/image@2x.zarr", "http://host:9000/image@2x.zarr"),
        ("s3://bucket/me@example/a", "s3://bucket/me@example/a"),
        ("what?/me@home", "what?/me@home"),
    ],
)
def test_urls_lose_their_credentials(text, expected):
    assert redact(text) == expected


def test_options_are_hidden_however_they_nest():
    given = {"auth": ("someone", "hunter22"), "client": {"token": "hunter22-and-more"}}
    assert redact("someone: hunter22-and-more, hunter22", given) == "***: ***, ***"
