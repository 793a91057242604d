"""From the paths on the command line to one job per image. Every clash of names is caught here, before any work."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from restore_cli import files
from restore_cli.errors import DataError, UsageError
from restore_cli.jobs.charts import CHART_FORMATS, check_chart
from restore_cli.jobs.log import log_path, read_log
from restore_cli.jobs.overlaps import LOG_ROLE, identity_of, require_distinct

_MARK = ".restored"
_ESTIMATE = ".psf.tif"
_MOST_NAMED = 10


@dataclass(frozen=True, kw_only=True)
class Destination:
    """Where the user wants things. `output` is as typed, since a closing slash says that it is a directory."""

    output: str | None = None
    suffix: str | None = None
    log: Path | None = None
    report: Path | None = None
    catalog: Path | None = None
    starless: Path | None = None


@dataclass(frozen=True, kw_only=True)
class Job:
    """`named` says that the user gave the output's name, and so has agreed to replace what is there."""

    input: Path
    output: Path
    log: Path
    named: bool = False
    reference: Path | None = None
    report: Path | None = None  # this image's own chart; a web page belongs to the whole `Plan`
    catalog: Path | None = None
    starless: Path | None = None

    @property
    def star_files(self) -> dict[str, Path]:
        """The files of fitted stars that are asked for, by their flags."""
        named = {"--catalog": self.catalog, "--starless": self.starless}
        return {flag: path for flag, path in named.items() if path}

    def command(self, arguments: Sequence[str]) -> list[str]:
        """Return the words of the command that does this job with these arguments."""
        source, output = (f"./{path}" if str(path).startswith("-") else str(path) for path in (self.input, self.output))
        return ["restore", *arguments, source, "-o", output]

    @property
    def estimate(self) -> Path:
        """Where the PSF is saved, if it is estimated."""
        return self.output.with_name(self.output.name + _ESTIMATE)


@dataclass(frozen=True)
class Plan:
    """`passed_over` counts the earlier outputs that were found in the directories. `warnings` name other pictures."""

    jobs: list[Job]
    is_batch: bool
    passed_over: int = 0
    warnings: Sequence[str] = ()
    page: Path | None = None  # the report, if it is a web page


def is_page_name(report: Path | None) -> bool:
    """Tell whether `--report` asks for a web page, and not for a chart."""
    return report is not None and report.suffix.lower() in (".html", ".htm")


def plan_jobs(
    inputs: Sequence[str], to: Destination, *, recursive: bool, reference: Path | None, helpers: Sequence[Path]
) -> Plan:
    """`helpers` are the other files that are read, such as the PSF: never taken for inputs, and never written to."""
    if not all(inputs):  # an unset shell variable, which as a path would mean the whole working directory
        raise UsageError("An INPUT is empty. Name an image or a directory.")
    paths = [_with_own_name(Path(text)) for text in inputs]
    is_batch = len(paths) > 1 or _is_folder(paths[0])
    if is_batch and to.log:
        raise UsageError("--log names one file, so it takes one input. In a batch each log lies beside its image.")
    folder = _output_folder(to.output, is_batch=is_batch)
    page, chart = (to.report, None) if is_page_name(to.report) else (None, to.report)
    if chart:
        _check_chart(chart, is_batch=is_batch)
    # The outputs' directory is made as it is needed, so a page may go there before it exists.
    if page and (page.parent.exists() or folder is None or identity_of(page.parent) != identity_of(folder)):
        files.require_writable(page)
    named = Path(to.output) if to.output is not None and folder is None else None
    if named and to.suffix:
        raise UsageError("--format is for names that restore chooses. With -o FILE the file's suffix picks the format.")

    helpers = [*helpers, *filter(None, [reference])]
    avoided = {identity_of(path) for path in (*helpers, folder) if path}
    found, passed_over, unread = _find_inputs(paths, recursive, avoided)
    stems = Counter(path.parent / _stem_of(path) for path, _ in found)
    jobs = []
    for path, relative in found:
        has_twin = stems[path.parent / _stem_of(path)] > 1
        output = named or _choose_name(path, folder and folder / relative.parent, to.suffix, has_twin=has_twin)
        matching = reference / relative if reference and _is_folder(reference) else reference
        log = to.log or log_path(output)
        job = Job(
            input=path,
            output=output,
            log=log,
            named=bool(named),
            reference=matching,
            report=chart,
            catalog=_beside(output, "--catalog", to.catalog) if is_batch else to.catalog,
            starless=_beside(output, "--starless", to.starless) if is_batch else to.starless,
        )
        jobs.append(job)
    written = [(path, f"{role} of {job.input}") for job in jobs for path, role in _written_by(job)]
    require_distinct(
        [*written, (page, "the report")] if page else written,
        [*helpers, *(path for job in jobs for path in (job.input, job.reference) if path)],
    )
    return Plan(jobs, is_batch, passed_over, _about_unread(unread), page)


def _beside(output: Path, flag: str, name: Path | None) -> Path | None:
    """Name one of a batch's further files after its output: `m13.fits` and `stars.csv` give `m13.stars.csv`."""
    if name is None:
        return None
    if len(name.parts) != 1 or name.is_absolute():
        raise UsageError(
            f"In a batch, each file of {flag} lies beside its output. Give a name with no folder, such as {name.name}."
        )
    return output.with_name(f"{files.split_suffix(output)[0]}.{name}")


def _check_chart(path: Path, *, is_batch: bool) -> None:
    if is_batch:
        raise UsageError(f"--report {path.name} can show only one image. For a batch, end its name with .html.")
    if path.suffix.lower() not in CHART_FORMATS:
        raise UsageError(
            f"--report cannot be saved as {path.name}. End its name with .html, {', '.join(CHART_FORMATS)}."
        )
    check_chart(path)


def _written_by(job: Job) -> list[tuple[Path, str]]:
    roles = [(job.output, "the output"), (job.log, LOG_ROLE), (job.report, "the report")]
    roles += [(job.catalog, "the catalogue"), (job.starless, "the starless image")]
    # An estimated PSF is saved beside the output's name. That is another folder than the output's if it is a link.
    if job.output.is_symlink() or job.estimate.is_symlink():
        roles.append((job.estimate, "the estimated PSF"))
    return [(path, role) for path, role in roles if path]


def _output_folder(output: str | None, *, is_batch: bool) -> Path | None:
    if output is None:
        return None
    if not output:
        raise UsageError("-o is empty. Give it a file or a directory, or leave it out.")
    path = Path(output)
    if _is_folder(path):
        return path
    if not is_batch and (files.is_store_name(path) or not output.endswith(("/", os.sep))):
        return None
    if path.exists() or (files.is_image_name(path) and not output.endswith(("/", os.sep))):
        raise UsageError(
            f"-o {output} is a file's name, but a batch needs a directory. Name one, such as -o restored/."
        )
    return path


def _with_own_name(path: Path) -> Path:
    """Spell out a store that is given as `.` or `..`, since its output is named after it."""
    return path.resolve() if path.name in ("", "..") and files.is_store(path) else path


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not files.is_store(path)


def _stem_of(source: Path) -> str:
    """With the part that is read, so that each of a file's parts has an output of its own."""
    file, part = files.split_part(source)
    stem = files.split_suffix(file)[0]
    return stem if part is None else f"{stem}.{'-'.join(re.findall(r'[A-Za-z0-9_]+', part))}"


def _choose_name(source: Path, folder: Path | None, suffix: str | None, *, has_twin: bool) -> Path:
    """`has_twin` says that another input beside it has the same stem, as an unpacked or converted copy does."""
    file, stem = files.file_of(source), _stem_of(source)
    own = files.split_suffix(file)[1]
    is_store = files.is_store(file)
    if not (files.is_image_name(file) and own) or (is_store and file.suffix.lower() != ".zarr"):
        stem += own * has_twin
    elif folder and suffix is None:
        suffix = own
    elif folder and suffix in (".tif", ".tiff", ".btf"):  # other programs know OME-TIFF by its double suffix
        suffix = own.removesuffix(file.suffix) + suffix
    suffix = suffix or files.default_suffix(file)
    if folder:
        return folder / (stem + suffix)
    if is_store and files.enclosing_stores(file):
        return _beside_outermost_group(file, stem, suffix)
    return file.with_name(stem + _MARK + suffix)


def _beside_outermost_group(image: Path, stem: str, suffix: str) -> Path:
    """Name the output of an image within a plate: `plate.zarr/A/1/0` gives `plate.A-1-0.restored.ome.zarr`."""
    plate = files.enclosing_stores(image)[-1]
    groups = Path(os.path.relpath(image, plate)).parent.parts
    place = "-".join([*groups, stem])
    output = plate.with_name(f"{files.split_suffix(plate)[0]}.{place}{_MARK}{suffix}")
    return output if image.is_absolute() else Path(os.path.relpath(output))


def _find_inputs(
    inputs: Sequence[Path], recursive: bool, avoided: set[object]
) -> tuple[list[tuple[Path, Path]], int, list[Path]]:
    """Each image once, with its name within the output directory; the number of earlier outputs; the other files."""
    found: dict[str, tuple[Path, Path]] = {}
    passed_over, unread = 0, []
    for given in inputs:
        if _is_folder(given):
            every = {path: files.is_input_name(path) for path in _files_in(given, recursive, avoided)}
            fresh = [path for path, is_image in every.items() if is_image and not _is_earlier_output(path)]
            passed_over += sum(every.values()) - len(fresh)
            unread += [path for path, is_image in every.items() if not is_image]
            named = [(path, path.relative_to(given)) for path in fresh]
        else:
            named = [(given, Path(given.name))]
        for path, relative in named:
            found.setdefault(os.path.abspath(path), (path, relative))  # noqa: PTH100 (links keep their own names)
    if not found:
        suggestion = "Name the files." if recursive else "Name the files, or add --recursive to look in subdirectories."
        if passed_over:
            suggestion = "Earlier outputs are passed over unless they are named one by one."
        suggestion = " ".join(_about_unread(unread)) or suggestion
        raise DataError(f"There is no image to restore in {', '.join(map(str, inputs))}. {suggestion}")
    return list(found.values()), passed_over, unread


def _about_unread(paths: Sequence[Path]) -> list[str]:
    """Those that are pictures, by the reason."""
    groups: dict[str, list[str]] = {}
    for path in paths:
        if reason := files.why_passed_over(path):
            groups.setdefault(reason, []).append(str(path))
    for names in groups.values():
        names[_MOST_NAMED:] = [f"and {len(names) - _MOST_NAMED} more"] * (len(names) > _MOST_NAMED)
    return [f"Passing over {', '.join(names)}. {reason}" for reason, names in groups.items()]


def _files_in(folder: Path, recursive: bool, avoided: set[object]) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or identity_of(path) in avoided:
            continue
        if not _is_folder(path):
            yield path
        elif recursive and not path.is_symlink():
            yield from _files_in(path, recursive, avoided)


def _is_earlier_output(path: Path) -> bool:
    if path.name.endswith(_ESTIMATE) and files.is_image_name(Path(path.name.removesuffix(_ESTIMATE))):
        return True
    return _MARK in path.suffixes or read_log(log_path(path)) is not None
