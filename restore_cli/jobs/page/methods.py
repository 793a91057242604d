"""Write a paragraph for a paper's methods section from a run's log, with the references that it cites.

docs/log.md describes the log's keys. The weight is the factor on the penalty.
"""

from pathlib import PurePath
from statistics import median_low
from typing import NamedTuple

from restore_cli.jobs.loaded_request import derivation_of
from restore_cli.jobs.log import Log
from restore_cli.jobs.outcome import is_as_published


class _Paper(NamedTuple):
    """A reference. The authors are kept apart from the rest, so that a sentence can name them."""

    authors: str
    citation: str  # the title, and where to find it


_FU = _Paper(
    "Fu, Ng, Nikolova and Barlow",
    '"Efficient minimization methods of mixed l2-l1 and l1-l1 norms for image restoration", SIAM Journal on Scientific '
    "Computing, 2006, doi:10.1137/040615079",
)
# The paper that each method follows.
_PAPERS = {
    "lad": _FU,
    "lmn": _FU,
    "halfquad": _Paper(
        "Bai, Huang and Ng",
        '"Block-triangular preconditioners for systems arising from edge-preserving image restoration"',
    ),
    "nncgm": _Paper(
        "Krishnan, Lin and Yip",
        '"A Primal-Dual Active-Set Method for Non-Negativity Constrained Total Variation Deblurring Problems", '
        "doi:10.1109/TIP.2007.908079",
    ),
    "trust-region": _Paper(
        "Wen and Wang", '"A new trust region algorithm for image restoration", doi:10.1360/03ys0178'
    ),
    "tv-saddle": _Paper(
        "Chen, Fairag and Al-Mahdi",
        '"Preconditioning Techniques for an Image Deblurring Problem", Numerical Linear Algebra with Applications '
        "23(3), 2016",
    ),
}
_PLUG_AND_PLAY = _Paper(
    "Venkatakrishnan, Bouman and Wohlberg",
    '"Plug-and-Play Priors for Model Based Reconstruction", 2013, doi:10.1109/GlobalSIP.2013.6737048',
)

# The words for each value of `--penalty`.
_PENALTIES = {
    "tv": "total variation",
    "hessian": "the norm of the Hessian",
    "root-hessian": "the norm of the Hessian of the intensity's square root",
}
# The words for each criterion that can settle the search for the weight, by its `decided_by` in the log.
_CRITERIA = {
    "gcv": "generalised cross-validation",
    "hold-out": "hold-out validation",
    "whiteness": "the whiteness of the residual",
    "discrepancy": "the discrepancy principle",
    "model": "a model of the image's power spectrum",
}
# The words for each value of `--boundary`.
_BOUNDARIES = {"free": "unknown", "reflect": "its mirror image", "periodic": "periodic", "zero": "zero"}


def methods_of(log: Log) -> tuple[str, list[str]]:
    """Return the paragraph, and the references that its numbers in brackets stand for."""
    program = f"restore {log['version']}"
    if log.get("kept_input") or not any(solve["iterations"] for solve in log["solves"]):
        return f"The image was examined with {program}, and its pixels were left unchanged.", []
    papers = [_PAPERS[log["method"]]]
    sentences = [
        f"The image was deconvolved with {program}.",
        _psf_sentence(log),
        _objective_sentence(log),
        *_model_sentences(log),
        _weight_sentence(log),
        _solver_sentence(log),
    ]
    if any(solve.get("refined") for solve in log["solves"]):
        papers.append(_PLUG_AND_PLAY)
        sentences.append("The result was then refined by plug-and-play steps with a patch-based denoiser [2].")
    sentences += _finishing_sentences(log)
    references = [f"[{number}] {paper.authors}, {paper.citation}." for number, paper in enumerate(papers, 1)]
    return " ".join(sentence for sentence in sentences if sentence), references


def _psf_sentence(log: Log) -> str:
    """Say where the PSF came from."""
    estimate = log.get("psf_estimate")
    if estimate:
        origin = f"was estimated from the image ({estimate['summary']})"
    elif derivation_of(log["psf"]):  # a derived PSF is either estimated, as above, or computed from optics
        origin = f"was computed from the microscope's optics ({log['psf']})"
        if "fitted_na" in log:
            origin += f", with an effective numerical aperture of {log['fitted_na']:g} fitted to the image"
    else:
        origin = f"was given ({PurePath(log['psf']).name})"
    if "psf_grid" in log:
        origin += f", and varied over a grid of {' x '.join(map(str, log['psf_grid']))} nodes"
    return f"The point-spread function {origin}."


def _objective_sentence(log: Log) -> str:
    """Say what the solver minimised."""
    method = log["method"]
    settings = log["settings"]
    fit = "the absolute error of the fit" if method == "lad" else "the squared error of the fit"
    if settings["noise_model"] == "poisson":
        fit = "the Poisson negative log-likelihood" if method == "nncgm" else f"{fit}, weighted for photon noise,"
    elif log["variance"]:
        fit += ", weighted by each pixel's variance,"
    if method == "trust-region":
        return f"The solver lowered {fit} until it reached the noise level, with no penalty."

    differences = "second differences" if settings.get("order") == 2 else "first differences"
    if "penalty" in settings:
        penalty = _PENALTIES[settings["penalty"]]
    elif "potential" in settings:
        penalty = f"the {differences} ({settings['potential']} potential)"
    else:
        penalty = f"the absolute {differences}"
    constraint = ", subject to non-negativity" if settings.get("nonneg") else ""
    return f"The solver minimised {fit} plus a penalty on {penalty}{constraint}."


def _model_sentences(log: Log) -> list[str]:
    """Say what was assumed of the boundary, the gamma and the background, and which pixels were left out."""
    sentences = [f"The scene beyond the frame was taken to be {_BOUNDARIES[log['boundary']]}."]
    if log["gamma"] == "srgb":
        sentences.append("The values were converted from sRGB to linear light for the solve.")
    if log["background"] not in (None, "none"):
        origin = "an estimated" if log["background"] == "auto" else "a given"
        sentences.append(f"The model included {origin} background.")
    if sum(log.get("flaws", {}).values()):  # the counts of each kind of flawed pixel
        sentences.append("Clipped, hot, dead or border pixels were detected and left out of the fit.")
    elif log["mask"] not in (None, "none", "auto"):
        sentences.append("Masked pixels were left out of the fit.")
    return sentences


def _weight_sentence(log: Log) -> str:
    """Say what the weight or trust-region's noise level was, and how it was chosen. Return "" if there is none."""
    if log["method"] == "trust-region":
        key, name = "noise", "noise level"
    else:
        key, name = "weight", "weight of the penalty"
    values = [solve[key] for solve in log["solves"] if solve[key] is not None]
    if not values:
        return ""
    sentence = f"The {name} was {median_low(values):.3g}"
    if len(set(values)) > 1:
        sentence += " (the median over the planes)"
    if log["searches"]:  # the value was chosen automatically
        factor = log["options"].get("weight_factor")
        sentence += f", {factor:g} times that chosen automatically" if factor else ", chosen automatically"
        criterion = _CRITERIA.get(log["searches"][0]["decided_by"])
        if criterion and key == "weight":
            sentence += f" by {criterion}"
    return sentence + "."


def _solver_sentence(log: Log) -> str:
    """Say which algorithm ran. The words "as published" are added only if the run followed the paper."""
    method = f"{log['method']} method, which is based on {_PAPERS[log['method']].authors} [1]"
    if log["algorithm"] == "first-order":
        return f"The problem is that of the program's {method}, and was solved by first-order iterations."
    algorithm = f"the {log['algorithm']} algorithm"
    if log["preconditioner"] != "none":
        algorithm += f" and the {log['preconditioner']} preconditioner"
    published = ", as published" if is_as_published(log) else ""
    return f"It was solved by the program's {method}, with {algorithm}{published}."


def _finishing_sentences(log: Log) -> list[str]:
    """Say what else shaped the result: fitted stars, a target resolution, blending with the input, and a region."""
    first_solve = log["solves"][0]
    amount = log["options"].get("amount")  # the fraction of the change from input to result that is kept, or "auto"
    sentences = []
    if sum(log.get("stars", ())):
        sentences.append(f"Stars were fitted as point sources ({sum(log['stars']):,} in all).")
    if "target_fwhm" in first_solve:
        sentences.append(
            f"The target resolution was a Gaussian with a FWHM of {first_solve['target_fwhm']:.3g} pixels."
        )
    if first_solve.get("residual_added"):
        sentences.append("The residual of the fit was added back.")
    if amount == "auto" and "confidence" in log:
        sentences.append(
            "The result was blended with the input according to a neural network's local estimate of its reliability, "
            f"which kept {log['confidence']['kept']:.0%} of the change."
        )
    elif isinstance(amount, int | float) and amount < 1:
        sentences.append(f"The result was blended with the input, keeping {amount:.0%} of the change.")
    if "region" in log["options"]:
        sentences.append("Only a region of the frame was restored.")
    return sentences
