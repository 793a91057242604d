"""Put the figures of a restored image into words, as rows that the terminal's summary and the web page share.

The "figures" are the values in a file's line of `--json`, and docs/log.md describes their keys. The weight is the
factor on the penalty. Flux is the sum of the pixel values above the background. The gap is the relative duality gap,
which bounds how far the objective is above its minimum. The gap is certified if that bound is proven.
"""

from collections.abc import Mapping
from typing import Any

from restore_cli.jobs.outcome import Outcome

Row = tuple[str, str]  # a topic, and what there is to say of it

_MOST_RATIOS = 6  # with more channels than this, only the range of their flux ratios is shown


def main_rows(outcome: Outcome) -> list[Row]:
    """Return the rows of the short summary: what ran, with which PSF, and the figures that check the result."""
    figures = outcome.figures
    if has_solved(outcome):
        rows = [("method", _method(figures)), ("solve", f"{outcome.status}, {_effort(figures)}")]
    else:
        rows = [("solve", "no step was needed")]
    if "auto" in figures:
        rows.insert(0, ("scene", figures["auto"]["scene"]))
    if "psf_estimate" in figures:
        rows.append(("PSF", figures["psf_estimate"]["summary"]))
    elif "auto" in figures or "fitted_na" in figures:
        aperture = f", with a fitted NA of {figures['fitted_na']:g}" if "fitted_na" in figures else ""
        rows.append(("PSF", f"{figures['psf']}{aperture}"))
    if "gap" in figures:
        rows.append(("gap", _gap(figures)))
    if any(ratio is not None for ratio in figures.get("flux_ratio", ())):
        rows.append(("flux", _flux(figures["flux_ratio"])))
    if figures.get("psnr") is not None and figures["input_psnr"] is not None:
        rows.append(("PSNR", f"{figures['input_psnr']:.2f} dB -> {figures['psnr']:.2f} dB"))
    chosen_type = chosen_type_of(outcome)
    if chosen_type:
        rows.append(("type", chosen_type))
    return rows


def every_row(outcome: Outcome) -> list[Row]:
    """Return the main rows, then what else was measured, and then the names of the files."""
    figures = outcome.figures
    rows = main_rows(outcome)
    if "noise" in figures and "weight" in figures:  # without a weight, the row "method" already gives the noise
        rows.append(("noise", _noise(figures["noise"])))
    if "psf_grid" in figures:
        rows.append(("PSF grid", " x ".join(map(str, figures["psf_grid"])) + " nodes"))
    if "camera" in figures:
        which_channel = ", in the first channel" if "cameras" in figures else ""
        rows.append(("camera", _camera(figures["camera"]) + which_channel))
    if "background" in figures:
        rows.append(("background", f"{figures['background']:.5g} in stored values, at the centre"))
    if "flaws" in figures:
        rows.append(("left out", _flaws(figures["flaws"])))
    if "stars" in figures:
        rows.append(("stars", f"{sum(figures['stars']):,} fitted as points"))
    if "target_fwhm" in figures:
        rows.append(("target", f"a FWHM of {figures['target_fwhm']:.3g} pixels"))
    if "refined" in figures:
        rows.append(("refined", "by denoising between further steps, to recover texture"))
    if not outcome.is_withheld:
        rows.append(("output", str(outcome.job.output)))
    rows += [(name, str(figures[name])) for name in ("catalog", "starless") if name in figures]
    if "psf_estimate" in figures:
        rows.append(("PSF file", str(figures["psf_estimate"]["file"])))
    return [*rows, ("log", str(outcome.job.log))]


def choices_of(outcome: Outcome) -> list[tuple[str, str, str]]:
    """Return the topic, the value and the reason of each choice that `auto` made."""
    choices = outcome.figures.get("auto", {}).get("choices", [])
    # A logged reason is a bare clause, such as "the image has hot pixels", so "as" is put before it.
    return [(choice["topic"], choice["value"], f"as {choice['reason']}") for choice in choices]


def chosen_type_of(outcome: Outcome) -> str | None:
    """Return the pixel type that `auto` chose for the output, with the reason, or None if it kept the input's."""
    for topic, value, reason in choices_of(outcome):
        if topic == "type":
            return f"{value}, {reason}"
    return None


def if_doubtful_sentences(outcome: Outcome) -> list[str]:
    """Return one sentence if `--if-doubtful` kept the result from being saved, and otherwise an empty list."""
    if outcome.is_withheld:
        return ["No image was saved, as --if-doubtful is fail."]
    if outcome.figures.get("kept_input"):
        return ["The input's pixels were saved instead of the result, as --if-doubtful is keep-input."]
    return []


def counted(count: int, noun: str) -> str:
    """Spell a count with its noun, as in "1 step" or "3 steps"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def has_solved(outcome: Outcome) -> bool:
    """Tell whether a solver ran on a file. A file counts as unsolved if it is "unchanged" and took no step."""
    return outcome.is_restored and (outcome.verdict != "unchanged" or outcome.figures["iterations"] > 0)


def algorithm_of(figures: Mapping[str, Any]) -> str:
    """Name the method, the algorithm and the preconditioner that ran."""
    text = f"{figures['method']} ({figures['algorithm']}"
    if figures["preconditioner"] != "none":
        text += f", {figures['preconditioner']} preconditioner"
    return text + (", as published)" if figures.get("as_published") else ")")


def _method(figures: Mapping[str, Any]) -> str:
    """Name the algorithm with its weight. For a method that has no weight, give the noise level instead."""
    text = algorithm_of(figures)
    if "weight" in figures:
        return f"{text}, weight {figures['weight']:.3g}"
    return f"{text}, noise {figures['noise']:.3g}" if "noise" in figures else text


def _effort(figures: Mapping[str, Any]) -> str:
    """Describe how many steps and inner iterations the solves took."""
    effort = f"{counted(figures['iterations'], 'step')} ({counted(figures['inner_iterations'], 'inner iteration')})"
    if figures.get("first_order_steps"):
        first_order = counted(figures["first_order_steps"], "first-order step")
        effort = f"{first_order}, then {effort}" if figures["newton_steps"] else first_order
    return f"{effort} in {figures['solves']} solves" if figures["solves"] > 1 else effort


def _flux(ratios: list[float | None]) -> str:
    """Describe the result's flux as a percentage of the input's. A ratio is None if the channel has no flux."""
    if len(ratios) > _MOST_RATIOS:
        known = [ratio for ratio in ratios if ratio is not None]
        return f"{min(known):.1%} to {max(known):.1%} of the input's, over {len(ratios)} channels"
    percentages = ", ".join("none" if ratio is None else f"{ratio:.1%}" for ratio in ratios)
    by_channel = ", by channel" if len(ratios) > 1 else ""
    return f"{percentages} of the input's{by_channel}"


def _noise(sigma: float) -> str:
    return f"sigma {sigma:.3g}, in the units of --noise"


def _camera(camera: Mapping[str, Any]) -> str:
    """Describe a camera's gain, read noise and offset, and say where the gain came from."""
    origin = {"given": "given", "header": "from the header", "picture": "measured", "assumed": "a guess"}
    gain = f"gain {camera['gain']:.3g} e-/ADU ({origin.get(camera['source'], camera['source'])})"
    return f"{gain}, read noise {camera['read_noise']:.3g} e-, offset {camera['offset']:.5g} ADU"


def _flaws(counts: Mapping[str, int]) -> str:
    """Describe how many pixels of each kind `--mask auto` left out of the fit."""
    names = {"clipped": "clipped", "margin": "in a margin", "hot_or_dead": "hot or dead"}
    return "pixels: " + ", ".join(f"{counts.get(kind, 0):,} {name}" for kind, name in names.items())


def _gap(figures: Mapping[str, Any]) -> str:
    """Describe the duality gap, and whether it certifies the saved image."""
    gap = f"{figures['gap']:.1e}"
    if figures["gap_per_tile"]:
        return f"{gap} per tile; only --tile off can certify the whole image"
    if not figures["certified"]:
        return f"{gap}, not certified"
    return f"{gap}, certified" if figures["dtype"].startswith("float") else f"{gap}, certified before rounding"
