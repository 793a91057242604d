"""Part `stores`: measure `nncgm` from one OME-Zarr store to another, with and without a cluster.

Stores of two sizes are restored by a local Dask cluster, and the larger one again by one process whose `--memory` is
smaller than the store. The table gives the time, and the memory and the network traffic of the client, which is the
process that the user starts.
"""

from collections.abc import Iterator

import numpy as np
import zarr
from distributed import LocalCluster

from benchmarks import process, scenes
from benchmarks.report import table

_RUN = "nncgm in.ome.zarr --psf gaussian:1.5 --weight 1e-3 --algorithm first-order -o out.ome.zarr -q"
_CHUNK = 512  # pixels along each side
_BYTES_PER_PIXEL = 8  # double precision makes the store larger without adding pixels to restore
# This script runs `restore`, counts the bytes that pass through its sockets, and saves the total in the file "traffic".
_TRAFFIC_SCRIPT = """
import atexit, pathlib, socket
from restore_cli.cli import main
total = 0
def counted(call):
    def run(*arguments):
        global total
        count = call(*arguments)
        total += count
        return count
    return run
socket.socket.send = counted(socket.socket.send)
socket.socket.recv_into = counted(socket.socket.recv_into)
atexit.register(lambda: pathlib.Path("traffic").write_text(str(total)))
main()
"""


def main() -> None:
    """Print the table of stores."""
    header = ["where", "megapixels", "MB of pixels", "seconds", "the client's peak MB", "the client's traffic, MB"]
    with process.scratch():
        table("Stores", header, _rows())


def _rows() -> Iterator[list[object]]:
    """Yield a row for each store on the cluster, and one for the larger store without a cluster."""
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        for chunk_counts in ((4, 4), (10, 16)):
            pixels = _write_store(chunk_counts)
            cost = process.python("-c", _TRAFFIC_SCRIPT, *_RUN.split(), "--scheduler", cluster.scheduler_address)
            sizes = [pixels / 1e6, _BYTES_PER_PIXEL * pixels / 1e6]
            traffic = float(np.loadtxt("traffic")) / 1e6
            yield ["two workers of a local cluster", *sizes, cost.seconds, cost.megabytes, traffic]
    # The larger store was written last, so it is still on disk, and `sizes` still describes it.
    cost = process.restore(f"{_RUN} --memory 300MB")
    yield ["no cluster, `--memory 300MB`", *sizes, cost.seconds, cost.megabytes, ""]


def _write_store(chunk_counts: tuple[int, int]) -> int:
    """Write the input store with this many chunks along each axis, and return its number of pixels."""
    multiscale = {
        "version": "0.4",
        "axes": [{"name": axis, "type": "space"} for axis in "yx"],
        "datasets": [{"path": "0"}],
    }
    group = zarr.create_group("in.ome.zarr", zarr_format=2, attributes={"multiscales": [multiscale]}, overwrite=True)
    array = group.create_array(
        "0", shape=tuple(_CHUNK * count for count in chunk_counts), chunks=(_CHUNK,) * 2, dtype="f8"
    )
    shot = scenes.shot(_CHUNK, scenes.psf("gaussian:1.5"), noise_sigma=0.01)[0]
    for row, col in np.ndindex(chunk_counts):
        # Every other chunk is mirrored, so that the chunks join smoothly.
        array.blocks[row, col] = shot[:: (-1) ** row, :: (-1) ** col]
    return int(array.size)
