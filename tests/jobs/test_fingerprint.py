"""The fingerprints that logs hold for `--resume`. If a hash here changed, finished batches would be redone."""

from dataclasses import dataclass

import pytest

from restore_cli.jobs.fingerprint import fingerprint, was_made_by
from restore_cli.jobs.loaded_request import LoadedRequest
from restore_cli.options.request import Request
from restore_cli.settings import Halfquad, Lad, Lmn, Nncgm, TrustRegion, TvSaddle

# The hashes of each method's default settings with `--psf box:3`: first the one that is written now, then the one that
# earlier versions wrote, which is still accepted. The key None stands for `auto`.
STORED = {
    Lad: (
        "034c25a54bed76c43b0edc15083b6a5e04866fc9ca0cedb50ad4fe8b403c9006",
        "1c8d3682558f6fe430fa0b80dc967c9055a64cc0892173dd0dc9c7c980784f8a",
    ),
    Lmn: (
        "79bb9482e182ec50ac7dae05425d3f4703b07edb985b3a9291165c2846dcbf4f",
        "1969a03d08fc76d1d6cb3b93ab53b644489da37b3ddb699273adc5255b50fe18",
    ),
    Halfquad: (
        "14271caf4daa6cd4d1a601d3ac73893743d0a26b5b610310f57a23421acbda5a",
        "d2fa96737114e16483a1708ba45c61d81bbc745d04a9e805b0423ac16ec34669",
    ),
    Nncgm: (
        "1cea5f183a6d12f6e1f5e57391b551a98aaff0bc978eae7bfae83c81a9c7d5ff",
        "401c71b82076128d495e1ff57b982f948022b2cc6849fcdb7f184375ded08c41",
    ),
    TrustRegion: (
        "7d09f1224d69124ac0817c5a4cf9955053d881d10902552cebdca6db512fbbe4",
        "34edf9e33eb563b1a0491bfc8d61846916aaca5a9a43615d7081ec7d43b0fe88",
    ),
    TvSaddle: (
        "06f98e8de7d5760d5cd1fa78d147748b9dd785c48aab5834c8a977a9926531a7",
        "548d74edb7b59370140d75890a47761f1f54d003432199bc0b5305eaae09632a",
    ),
    None: (
        "4596bf445c34a9450ab01c2aa547f2c37766bc331ab01d136c8e85e4d33d6fc1",
        "54a4475c6b3c0e6637c273858262600588427afc5574c603e026780a4a519c2e",
    ),
}


def loaded_with(settings):
    return LoadedRequest.read(Request(method=settings, psf="box:3"), [])


def log_with(stored):
    return {"fingerprints": {"settings": stored}}


@pytest.mark.parametrize("method", STORED)
def test_both_forms_of_the_fingerprint_stay_as_they_are(method):
    present, earlier = STORED[method]
    loaded = loaded_with(method() if method else None)
    assert fingerprint(loaded) == present
    assert was_made_by(log_with(earlier), loaded)


@pytest.mark.parametrize("stored", STORED[TvSaddle])
def test_a_new_setting_changes_a_fingerprint_only_when_it_is_set(stored):
    @dataclass(frozen=True, kw_only=True)
    class Extended(TvSaddle):
        ridge: float | None = None  # a name that the earlier form always listed for another method

    Extended.__name__ = "TvSaddle"  # the earlier form includes the name of the class
    assert was_made_by(log_with(stored), loaded_with(Extended()))
    assert not was_made_by(log_with(stored), loaded_with(Extended(ridge=0.1)))
