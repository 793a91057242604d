"""The two outer iterations around the saddle-point system.

Problem: minimise 1/2 |Kx - b|^2 + weight sum n, with n = sqrt(|grad x|^2 + smoothing^2).

The paper solves one linear system and leaves out that its D depends on x. Lagged diffusivity freezes D = n at the
current x and repeats. The Newton linearisation of Chan, Golub and Mulet has the same form, with a small block per pixel
in place of n, and takes far fewer steps.
"""

from dataclasses import replace
from typing import ClassVar

from restore_cli.kernels.vectors import dot
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.fsip import Fsip, disc
from restore_cli.linalg.gmres import FlexibleGmres
from restore_cli.linalg.krylov import Operator, Stop, identity
from restore_cli.linalg.minres import Minres
from restore_cli.methods.chan_golub_mulet import ChanGolubMulet
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Figures
from restore_cli.methods.tv_saddle.saddle import BlockPreconditioner, SaddleSystem
from restore_cli.model.problem import Problem
from restore_cli.settings import TvSaddle

_GAMMA1, _GAMMA2, _TIGHTER = 1e-3, 1.0, 0.01

# MINRES assumes a fixed preconditioner, so the nested solve must be tighter than the one around it.
_NESTED_SHARE, _NESTED_TIGHTEST, _NESTED_MAX_ITER = 0.6, 1e-3, 1000


class SaddleNewton(ChanGolubMulet[TvSaddle]):
    starts_warm = True
    max_inner = 10000
    moves_dual: ClassVar[bool] = True

    def __init__(self, problem: Problem, settings: TvSaddle, monitor: Monitor) -> None:
        super().__init__(problem, settings, monitor)
        self._fsip = Fsip(self.system, disc(2), exact=False) if settings.preconditioner == "block" else None
        if settings.krylov == "cg":
            self._cg = ConjugateGradient(self.x)
            return
        self._saddle = SaddleSystem(self.system, problem.penalty.weight)
        self._rhs, self._unknowns = (problem.field(len(self.dual) + len(self.x)) for _ in range(2))
        self._krylov = Minres(self._rhs) if settings.krylov == "minres" else FlexibleGmres(self._rhs)
        gammas = settings.gamma1 or _GAMMA1, settings.gamma2 or _GAMMA2
        self._block = (
            BlockPreconditioner(self.system, self._fsip, problem.penalty.weight, *gammas) if self._fsip else None
        )

    def step(self) -> tuple[int, Figures] | None:
        self.linearise()
        if self._fsip:
            self._fsip.build()
        solve = self._solve_reduced if self.settings.krylov == "cg" else self._solve_saddle
        inner, figures = solve(stop := self.inner_stop())
        if dot(self.direction, self.gradient) >= 0:  # unlike CG, a rough solve of the saddle system may lead uphill
            more, again = solve(replace(stop, tol=stop.tol * _TIGHTER))
            inner, figures = inner + more, {name: count + figures[name] for name, count in again.items()}
        length = self.move(with_dual=self.moves_dual)
        return (inner, {**figures, "step_length": length}) if length else None

    def counts(self) -> Figures:
        return {"nested_iterations": 0}

    def _solve_reduced(self, stop: Stop) -> tuple[int, dict[str, int]]:
        """Equation (16), with V eliminated."""
        preconditioner: Operator = self._fsip or identity
        return self._cg.solve(self.system, preconditioner, -self.gradient, self.direction, stop), {}

    def _solve_saddle(self, stop: Stop) -> tuple[int, dict[str, int]]:
        self._saddle.update()
        self._rhs[len(self.dual) :] = self.gradient
        if block := self._block:
            nested_tol = max(_NESTED_SHARE * stop.tol, _NESTED_TIGHTEST)
            block.stop, block.iterations = Stop(nested_tol, _NESTED_MAX_ITER, stop.watch), 0
        elif not self.settings.inner_tol:  # the flux's residual reaches the gradient divided by D, which may be tiny
            stop = replace(stop, tol=stop.tol * min(1, self.penalty.smoothing))
        iterations = self._krylov.solve(self._saddle, block or identity, self._rhs, self._unknowns, stop)
        self.direction[...] = self._unknowns[len(self.dual) :]
        return iterations, {"nested_iterations": block.iterations} if block else {}


class LaggedDiffusivity(SaddleNewton):
    starts_warm = moves_dual = False
    max_iter = 2000

    def linearise(self) -> None:
        self.dual.fill(0)
        super().linearise()
