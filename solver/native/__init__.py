"""How Python calls the kernels once they are machine code. Nothing here imports numba."""
