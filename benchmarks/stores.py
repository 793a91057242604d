"""OME-Zarr on a local cluster at two sizes, and a store that is larger than --memory."""

from collections.abc import Iterator

import numpy as np
import zarr
from distributed import LocalCluster

from benchmarks import process, scenes
from benchmarks.report import table

_RUN = "nncgm in.ome.zarr --psf gaussian:1.5 --weight 1e-3 --algorithm first-order -o out.ome.zarr -q"
_CHUNK = 512
# The command, which then says how many bytes it has sent to and received from the cluster.
_COUNTING = """
import atexit, pathlib, socket
from restore_cli.cli import main
total = 0
def counted(call):
    def run(*arguments):
        global total
        total += (count := call(*arguments))
        return count
    return run
socket.socket.send, socket.socket.recv_into = counted(socket.socket.send), counted(socket.socket.recv_into)
atexit.register(lambda: pathlib.Path("traffic").write_text(str(total)))
main()
"""


def main() -> None:
    header = ["where", "megapixels", "MB of pixels", "seconds", "the client's peak MB", "its traffic, MB"]
    with process.scratch():
        table("Stores", header, _rows())


def _rows() -> Iterator[list[object]]:
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        for chunks in ((4, 4), (10, 16)):
            pixels = _write(chunks)
            cost = process.python("-c", _COUNTING, *_RUN.split(), "--scheduler", cluster.scheduler_address)
            yield ["two workers", pixels / 1e6, 8 * pixels / 1e6, *cost, float(np.loadtxt("traffic")) / 1e6]
    yield ["locally, `--memory 300MB`", pixels / 1e6, 8 * pixels / 1e6, *process.restore(f"{_RUN} --memory 300MB"), ""]


def _write(chunks: tuple[int, int]) -> int:
    """Doubles, which are large for the time that they take. Returns their number."""
    image = {"version": "0.4", "axes": [{"name": axis, "type": "space"} for axis in "yx"], "datasets": [{"path": "0"}]}
    group = zarr.create_group("in.ome.zarr", zarr_format=2, attributes={"multiscales": [image]}, overwrite=True)
    array = group.create_array("0", shape=tuple(_CHUNK * count for count in chunks), chunks=(_CHUNK,) * 2, dtype="f8")
    shot = scenes.shot(_CHUNK, scenes.psf("gaussian:1.5"), 0.01)[0]
    for row, col in np.ndindex(chunks):
        array.blocks[row, col] = shot[:: (-1) ** row, :: (-1) ** col]
    return int(array.size)
