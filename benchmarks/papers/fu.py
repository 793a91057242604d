"""Part `fu`: repeat the experiments of Fu, Ng, Nikolova and Barlow, the paper of `lad` and `lmn`.

The paper is "Efficient minimization methods of mixed l2-l1 and l1-l1 norms for image restoration",
doi:10.1137/040615079.

Tables 5.1 to 5.5 count the iterations that each linear solver needs for the Newton systems of several interior-point
steps. The last table repeats Figures 5.3 to 5.5, which compare the PSNR of least squares, `lmn` and `lad` when all or
half of the pixels are noisy. The image is one of scikit-image's photographs.
"""

from collections.abc import Iterator
from dataclasses import replace

from benchmarks import scenes
from benchmarks.papers.runs import beside, minimiser, observe
from benchmarks.report import table
from restore_cli import Halfquad, Lad, Lmn
from restore_cli.kernels import Array
from restore_cli.linalg.krylov import Stop
from restore_cli.methods.interior_point.newton import NewtonStep, linear_solver
from restore_cli.methods.interior_point.program import Program
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Observer
from restore_cli.methods.registry import objective_of
from restore_cli.model.blur import as_image
from restore_cli.model.convolution import Convolution
from restore_cli.model.observation import Observation
from restore_cli.model.problem import Problem
from restore_cli.options.published import as_published

_SIDE = 128  # pixels
_STEPS = (10, 12, 14, 16, 18, 20)  # the interior-point steps that the paper tabulates
_TOL = 1e-6  # of each linear solve
_MAX_INNER = 3000  # iterations, after which a linear solve is abandoned
_LAD = as_published(Lad(weight=0.1))
_LMN = as_published(Lmn(weight=0.01))
# The settings for each of the paper's linear solvers. NOR is CG on the normal equations, and Benzi is GMRES with Benzi
# and Golub's preconditioner. The others are CG on the reduced system, where FSIP2 has the factorised sparse inverse
# preconditioner of bandwidth 2.
_SOLVERS = {
    "NOR": {"preconditioner": "normal"},
    "Benzi": {"preconditioner": "hss"},
    "none": {"preconditioner": "none"},
    "diagonal": {"preconditioner": "diagonal"},
    **{f"FSIP{width}": {"bandwidth": (width, width)} for width in (2, 3, 4)},
}
# Each table has its title, method, PSF and published counts. Commas separate the rows, one for each of `_STEPS`. The
# columns are the solvers in the order of `_SOLVERS`; a table with five columns lacks NOR and Benzi.
_TABLES = [
    ("5.1: lad, 7x7 Gaussian", _LAD, "gaussian:1.5,size=7", """
        >3000 295 644 544 48 22 18, >3000 483 982 804 51 26 21, >3000 1047 1603 1334 60 31 25,
        >3000 1791 2452 1934 77 43 34, >3000 >2000 >3000 2607 106 54 41, >3000 >2000 >3000 >3000 170 85 58"""),
    ("5.2: lmn, 7x7 Gaussian", _LMN, "gaussian:1.5,size=7", """
        368 180 31 21 15, 618 281 51 32 22, 908 438 85 48 32,
        1391 626 139 71 49, 2202 989 225 123 67, >3000 1814 408 228 120"""),
    ("5.3: lad, 5x5 Gaussian", _LAD, "gaussian:1.5,size=5", """
        839 669 57 24 14, 1406 1140 96 38 21, 2199 1672 129 52 28,
        >3000 2296 175 73 39, >3000 >3000 266 106 54, >3000 >3000 378 142 74"""),
    ("5.4: lad, 9x9 Gaussian", _LAD, "gaussian:1.5,size=9", """
        1184 578 74 46 30, 1759 940 115 67 46, 2394 1432 175 98 65,
        >3000 2093 272 153 97, >3000 >3000 409 237 143, >3000 >3000 710 402 236"""),
    ("5.5: lad, 7x7 box", _LAD, "box:7", """
        454 346 96 94 88, 731 535 118 113 105, 1241 1022 169 156 141,
        1826 1596 250 229 197, 2796 2306 334 287 269, >3000 >3000 550 464 411"""),
]  # fmt: skip
# By the share of the pixels that are noisy: the published PSNRs in dB of least squares, `lmn` and `lad`.
_PUBLISHED_PSNRS = {1: ("20.46", "20.78", "none"), 0.5: ("20.87", "21.30", "22.82")}


def main() -> None:
    """Print the five tables of iterations, and the table of PSNRs."""
    for title, settings, spec, text in _TABLES:
        published = [row.split() for row in text.split(",")]
        names = list(_SOLVERS)[-len(published[0]) :]
        counts = _counts(settings, scenes.psf(spec), names)
        rows = (
            [step, *map(beside, ours, theirs)] for step, ours, theirs in zip(_STEPS, counts, published, strict=True)
        )
        table(f"Table {title}", ["step", *names], rows)
    table("PSNR in dB at the best weight", ["noisy pixels", "least squares", "lmn", "lad"], _psnr_rows())


def _counts(settings: Lad | Lmn, psf: Array, names: list[str]) -> Iterator[list[str]]:
    """Yield the iterations of the named solvers at each of `_STEPS`.

    One accurate interior-point path is followed, so that every solver is given the same Newton systems.
    """
    noisy_share = 0.5 if isinstance(settings, Lad) else 1
    data = observe(scenes.photograph(_SIDE), psf, "reflect", noise_sigma=0.05, share=noisy_share)
    blur = Convolution(as_image(psf), as_image(data).shape, "reflect")
    problem = Problem.of(Observation(as_image(data)), blur, objective_of(settings))
    program = Program(problem)  # the problem as a linear or quadratic programme
    program.centre_at_data()
    accurate = replace(settings, bandwidth=(4, 4), inner_tol=_TOL)
    monitor = Monitor(problem, unit=1, observer=Observer(), score=None, began=0)  # its log is not read
    newton = NewtonStep(program, accurate, final_gap=0, monitor=monitor)
    given_up = set()  # the systems only get harder, so a solver that has failed is not tried again
    for step in range(1, _STEPS[-1] + 1):
        if step in _STEPS:
            # Set up the Newton system that aims at a tenth of the mean complementarity product.
            program.linearise(target=0.1 * program.product_sum / program.pair_count)
            row = []
            for name in names:
                if name not in given_up:
                    solver = linear_solver(program, replace(settings, **_SOLVERS[name]))
                    solver.prepare()
                    count = solver.solve(program.rhs, program.dx, Stop(_TOL, _MAX_INNER))
                    if count >= _MAX_INNER:
                        given_up.add(name)
                row.append(f">{_MAX_INNER}" if name in given_up else str(count))
            yield row
        newton.step()


def _psnr_rows() -> Iterator[list[object]]:
    """Yield each model's PSNR at its best weight, with noise in all of the pixels and in half of them."""
    sharp = scenes.photograph(_SIDE)
    psf = scenes.psf("gaussian:1.5,size=7")
    for share, published in _PUBLISHED_PSNRS.items():
        data = observe(sharp, psf, "reflect", noise_sigma=0.05, share=share)
        scores = []
        for method in (Halfquad(weight=0.05, potential="quadratic"), Lmn(weight=0.01), Lad(weight=0.1)):
            weights = [method.weight * 2 ** (power / 2) for power in range(-4, 5)]
            images = (minimiser(data, psf, "reflect", replace(method, weight=weight)) for weight in weights)
            scores.append(f"{max(scenes.psnr(image, sharp) for image in images):.2f}")
        yield [f"{share:.0%}", *map(beside, scores, published)]
