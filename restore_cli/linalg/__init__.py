"""The Newton system, Krylov solvers and preconditioners. Nothing here knows which method calls."""
