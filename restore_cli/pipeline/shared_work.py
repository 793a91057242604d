"""Restores one image under many requests, as a sweep does, without repeating the work that they share.

Each stage's result is cached. The key is the request's command line, less the options that the stage is known not to
read. A change in any other option makes the stage run again, which may be needless but is never wrong.

A "tuning" is a method's settings once the search has found the penalty's weight. The "amount" is the share of
the change that the output keeps. An `Inspection` is what is measured before the PSF is known, and a `Prepared` adds the
PSF, the tiles and the calibration.
"""

from collections.abc import Hashable
from dataclasses import fields, replace
from typing import Any

from restore_cli.data.image import Image
from restore_cli.model.psf import Psf
from restore_cli.options.arguments import arguments_of
from restore_cli.options.request import Request
from restore_cli.pipeline import attempting, order, preparing
from restore_cli.pipeline.records import Inspection, Prepared, Result, Run
from restore_cli.settings import LINEAR_SOLVER_FIELDS, Nncgm
from restore_cli.stages.weight import Tuned

# These settings change how the solver reaches the minimum, but not the minimum itself, so they do not affect the
# choice of the weight.
_SOLVER_SETTINGS = (*LINEAR_SOLVER_FIELDS, "warm_start", "tol", "max_iter")


class SharedWork:
    """The stages' results so far, for one image and one region of it."""

    def __init__(self) -> None:
        self._inspections: dict[Hashable, Inspection] = {}
        self._psfs: dict[Hashable, Psf] = {}
        self._preparations: dict[Hashable, Prepared] = {}
        self._tunings: dict[Hashable, list[Tuned]] = {}
        self._best_attempts: dict[Hashable, Result] = {}

    def restore(self, image: Image, request: Request, given_psf: Psf | None, run: Run) -> Result:
        """Restore the image as `order.restore_image` does, but reuse the results of earlier requests' stages."""
        factor = request.weight_factor  # 2 for `--weight 2x`; it is applied last, so that every stage can be shared
        unscaled = replace(request, weight_factor=None)
        prepared = self._prepared(image, unscaled, given_psf, run)
        tunings = self._tuned(prepared, run)
        if not request.is_auto:
            scaled = [attempting.scaled(tuned, factor) for tuned in tunings]
            return order.attempt(
                prepared, replace(prepared.request, weight_factor=factor), pixels=None, run=run, tunings=scaled
            )

        key = _key(unscaled)
        if key not in self._best_attempts:
            self._best_attempts[key] = order.best_attempt(prepared, pixels=None, run=run, tunings=tunings)
        best = self._best_attempts[key]
        return best if factor in (None, 1) else order.with_weight_factor(best, factor, run)

    def inspect(self, image: Image, request: Request, given_psf: Psf | None, run: Run) -> Inspection:
        """Return the cached result of `preparing.inspect`.

        Only two facts about a given PSF affect that result: whether the PSF is 3-D, and whether it varies.
        """
        generic = replace(_for_any_method(request), psf="" if given_psf else request.psf, psf_error=None)
        psf_facts = (given_psf.is_volume, given_psf.field is None) if given_psf else None
        key = _key(generic), psf_facts
        if key not in self._inspections:
            self._inspections[key] = preparing.inspect(image, request, given_psf, run)
        inspection = self._inspections[key]
        # The cached inspection may hold another request and PSF. Keep only its gamma, which the file may have set.
        return replace(inspection, request=replace(request, gamma=inspection.request.gamma), given_psf=given_psf)

    def find_psf(self, inspection: Inspection, request: Request, run: Run) -> Psf:
        """Return the result of `preparing.find_psf`, which is cached if the PSF is derived from the image."""
        if inspection.given_psf:
            return preparing.find_psf(inspection, request, run)
        # No setting of the method affects the PSF, so one fixed method stands for all of them in the key.
        generic = replace(_for_any_method(request), method=Nncgm(), psf_error=None)
        key = _key(generic), inspection.image.region is None
        if key not in self._psfs:
            self._psfs[key] = preparing.find_psf(inspection, request, run)
        return self._psfs[key]

    def _prepared(self, image: Image, request: Request, given_psf: Psf | None, run: Run) -> Prepared:
        """Prepare the image as if its weight and its amount were automatic, and then put the requested values back."""
        # `auto` keeps a given weight in the request itself, and a method's own command keeps it in the settings.
        weight = request.weight if request.is_auto else getattr(request.method, "weight", None)
        generic = replace(request, weight=None, amount=None)
        if weight and not request.is_auto:
            generic = generic.with_settings(weight=None)
        key = _key(generic)
        if key not in self._preparations:
            inspection = self.inspect(image, generic, given_psf, run)
            self._preparations[key] = order.prepare(inspection, inspection.request, run, find_psf=self.find_psf)
        prepared = self._preparations[key]

        chosen = replace(prepared.request, weight=request.weight)
        if weight:
            chosen = chosen.with_settings(weight=weight)
        if request.amount is not None:
            # `choices` lists what `auto` has decided, and the amount now comes from the user instead.
            choices = tuple(choice for choice in chosen.choices if choice.topic != "amount")
            chosen = replace(chosen, amount=request.amount, choices=choices)
        return replace(prepared, request=chosen)

    def _tuned(self, prepared: Prepared, run: Run) -> list[Tuned]:
        """Return the tunings for a preparation's request.

        Requests that differ only in the solver's settings share one search, so that a sweep over preconditioners
        gives each preconditioner exactly the same problem.
        """
        request = prepared.request
        solver_fields = [field for field in fields(request.settings) if field.name in _SOLVER_SETTINGS]
        defaults: dict[str, Any] = {field.name: field.default for field in solver_fields}
        key = _key(replace(request.with_settings(**defaults), amount=None))
        if key not in self._tunings:
            self._tunings[key] = attempting.tune(prepared, request, run)
        # Put this request's own solver settings into the shared tunings.
        solver_settings = {name: getattr(request.settings, name) for name in defaults}
        return [replace(tuned, settings=replace(tuned.settings, **solver_settings)) for tuned in self._tunings[key]]


def _key(request: Request) -> tuple[str, ...]:
    """Return a request's command line, as the key of a cache."""
    return tuple(arguments_of(request))


def _for_any_method(request: Request) -> Request:
    """Return the request without the weight, the amount and the method's settings, except for the noise model."""
    # `Nncgm` is only a placeholder, so that requests for different methods get the same key.
    method = None if request.is_auto else Nncgm(noise_model=request.settings.noise_model)
    return replace(request, method=method, as_published=False, weight=None, weight_factor=None, amount=None)
