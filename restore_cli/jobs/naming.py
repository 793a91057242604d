"""Turn the paths on the command line into one job for each image, and choose the names of its outputs.

Every clash of names is caught here, before any work starts. A store is an OME-Zarr image, which is a directory on disk
but counts as one file. A part is one image within a file, and is named in brackets, as in `m13.fits[SCI]`.
"""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from restore_cli import files
from restore_cli.errors import DataError, UsageError
from restore_cli.jobs.charts import CHART_FORMATS, check_chart
from restore_cli.jobs.log import log_path, read_log
from restore_cli.jobs.overlaps import LOG_ROLE, identity_of, require_distinct

_OUTPUT_MARK = ".restored"  # goes before the suffix of an output that lies beside its input
_PSF_SUFFIX = ".psf.tif"  # is added to an output's name to name its estimated PSF
_MOST_FILES_IN_WARNING = 10  # any further files are only counted


@dataclass(frozen=True, kw_only=True)
class Destination:
    """The options that say where a run's files are to be written."""

    output: str | None = None  # -o as text, because a `Path` would drop the closing slash that marks a directory
    suffix: str | None = None  # from --format, with its dot
    log: Path | None = None
    report: Path | None = None
    catalog: Path | None = None
    starless: Path | None = None


@dataclass(frozen=True, kw_only=True)
class Job:
    """One input, and the paths of everything that is written for it."""

    input: Path
    output: Path
    log: Path
    is_output_named: bool = False  # whether the user typed the name, and so agreed to replace an existing file
    reference: Path | None = None  # the sharp original, which is read to compute the PSNR
    report: Path | None = None  # --report, if it is a static chart; a web page covers all jobs, and is `Plan.page`
    catalog: Path | None = None  # the table of the fitted stars
    starless: Path | None = None  # the result without those stars

    @property
    def star_files(self) -> dict[str, Path]:
        """The paths that were given to `--catalog` and `--starless`, by their flags."""
        named = {"--catalog": self.catalog, "--starless": self.starless}
        return {flag: path for flag, path in named.items() if path}

    def command(self, arguments: Sequence[str]) -> list[str]:
        """Return the command `restore ARGUMENTS INPUT -o OUTPUT` for this job, as a list of words."""
        return ["restore", *arguments, _as_argument(self.input), "-o", _as_argument(self.output)]

    @property
    def estimated_psf(self) -> Path:
        """The path at which the PSF is saved, if it is estimated."""
        return self.output.with_name(self.output.name + _PSF_SUFFIX)


@dataclass(frozen=True)
class Plan:
    """The jobs of one command, and what was left out while they were found."""

    jobs: list[Job]
    is_batch: bool  # whether there are several inputs, or a directory
    earlier_output_count: int = 0  # how many images in the directories were skipped as outputs of an earlier run
    warnings: Sequence[str] = ()  # about images in the directories whose formats are not read
    page: Path | None = None  # the report, if it is a web page


class _FoundInputs(NamedTuple):
    """The result of searching the paths on the command line for images."""

    images: list[tuple[Path, Path]]  # each image's path, and that path relative to the directory that was given
    earlier_output_count: int  # how many images were skipped as outputs of an earlier run
    unread: list[Path]  # the files whose names are not those of a readable image


def is_page_name(report: Path | None) -> bool:
    """Tell whether `--report` asks for a web page, and not for a chart."""
    return report is not None and report.suffix.lower() in (".html", ".htm")


def plan_jobs(
    inputs: Sequence[str],
    destination: Destination,
    *,
    recursive: bool,
    reference: Path | None,
    companions: Sequence[Path],
) -> Plan:
    """Find the images among `inputs`, and make a job for each. Raise `UsageError` if any names clash.

    `reference` is the sharp original, or a directory of originals that are matched to the inputs by name.
    `companions` are the other files that the run reads, such as the PSF. They are never taken for inputs, and never
    written to.
    """
    if not all(inputs):  # an unset shell variable gives "", which `Path` would take for the working directory
        raise UsageError("An INPUT is empty. Name an image or a directory.")
    paths = [_with_store_name(Path(text)) for text in inputs]
    is_batch = len(paths) > 1 or _is_folder(paths[0])
    if is_batch and destination.log:
        raise UsageError("--log names one file, so it takes one input. In a batch each log lies beside its image.")
    folder = _output_folder(destination.output, is_batch=is_batch)
    page, chart = _page_and_chart(destination.report, folder, is_batch=is_batch)
    named_output = Path(destination.output) if destination.output is not None and folder is None else None
    if named_output and destination.suffix:
        raise UsageError("--format is for names that restore chooses. With -o FILE the file's suffix picks the format.")

    other_inputs = [*companions, reference] if reference else list(companions)
    # `identity_of` is equal for all the names of one file, such as links to it.
    avoided = {identity_of(path) for path in (*other_inputs, folder) if path}
    found = _find_inputs(paths, recursive, avoided)
    stem_counts = Counter(path.parent / _stem_of(path) for path, _ in found.images)
    jobs = []
    for path, relative in found.images:
        shares_stem = stem_counts[path.parent / _stem_of(path)] > 1
        subfolder = folder / relative.parent if folder else None
        output = named_output or _choose_name(path, subfolder, destination.suffix, shares_stem=shares_stem)
        job = Job(
            input=path,
            output=output,
            log=destination.log or log_path(output),
            is_output_named=bool(named_output),
            reference=reference / relative if reference and _is_folder(reference) else reference,
            report=chart,
            catalog=_named_after(output, "--catalog", destination.catalog) if is_batch else destination.catalog,
            starless=_named_after(output, "--starless", destination.starless) if is_batch else destination.starless,
        )
        jobs.append(job)
    _require_no_clash(jobs, page, other_inputs)
    return Plan(
        jobs=jobs,
        is_batch=is_batch,
        earlier_output_count=found.earlier_output_count,
        warnings=_warnings_about_unread(found.unread),
        page=page,
    )


def _as_argument(path: Path) -> str:
    """Spell a path so that a command line cannot take it for an option."""
    return f"./{path}" if str(path).startswith("-") else str(path)


def _page_and_chart(report: Path | None, folder: Path | None, *, is_batch: bool) -> tuple[Path | None, Path | None]:
    """Check the path of `--report`, and return (page, None) for a web page or (None, chart) for a static chart.

    `folder` is the directory that -o names, if any.
    """
    if report is None:
        return None, None
    if not is_page_name(report):
        _check_chart(report, is_batch=is_batch)
        return None, report
    # The output directory is made when it is first needed, so a page may go there before it exists.
    is_in_output_folder = folder is not None and identity_of(report.parent) == identity_of(folder)
    if report.parent.exists() or not is_in_output_folder:
        files.require_writable(report)
    return report, None


def _require_no_clash(jobs: Sequence[Job], page: Path | None, other_inputs: Sequence[Path]) -> None:
    """Raise `UsageError` if the run would write a file twice, or write over one that it reads."""
    written: list[tuple[Path, str]] = []
    read = list(other_inputs)
    for job in jobs:
        written += [(path, f"{role} of {job.input}") for path, role in _written_by(job)]
        read.append(job.input)
        if job.reference:
            read.append(job.reference)
    if page:
        written.append((page, "the report"))
    require_distinct(written, read)


def _named_after(output: Path, flag: str, name: Path | None) -> Path | None:
    """Name a batch's catalogue or starless image after its output: `m13.fits` and `stars.csv` give `m13.stars.csv`."""
    if name is None:
        return None
    if len(name.parts) != 1 or name.is_absolute():
        raise UsageError(
            f"In a batch, each file of {flag} lies beside its output. Give a name with no folder, such as {name.name}."
        )
    return output.with_name(f"{files.split_suffix(output)[0]}.{name}")


def _check_chart(path: Path, *, is_batch: bool) -> None:
    """Raise `UsageError` if `--report` cannot draw a static chart at this path."""
    if is_batch:
        raise UsageError(f"--report {path.name} can show only one image. For a batch, end its name with .html.")
    if path.suffix.lower() not in CHART_FORMATS:
        raise UsageError(
            f"--report cannot be saved as {path.name}. End its name with .html, {', '.join(CHART_FORMATS)}."
        )
    check_chart(path)


def _written_by(job: Job) -> list[tuple[Path, str]]:
    """Return each path that a job writes, with its role as a message would name it."""
    roles = [
        (job.output, "the output"),
        (job.log, LOG_ROLE),
        (job.report, "the report"),
        (job.catalog, "the catalogue"),
        (job.starless, "the starless image"),
    ]
    # The estimated PSF's name is the output's name plus a suffix, so checking the outputs normally covers the PSFs too.
    # A symbolic link may lead anywhere, so then the PSF needs its own check.
    if job.output.is_symlink() or job.estimated_psf.is_symlink():
        roles.append((job.estimated_psf, "the estimated PSF"))
    return [(path, role) for path, role in roles if path]


def _output_folder(output: str | None, *, is_batch: bool) -> Path | None:
    """Return the directory that -o names, or None if -o names a file or was not given."""
    if output is None:
        return None
    if not output:
        raise UsageError("-o is empty. Give it a file or a directory, or leave it out.")
    path = Path(output)
    if _is_folder(path):
        return path
    ends_in_slash = output.endswith(("/", os.sep))
    names_one_output = not ends_in_slash or files.is_store_name(path)  # "a.zarr/" is a store, in spite of its slash
    if names_one_output and not is_batch:
        return None
    if path.exists() or (files.is_image_name(path) and not ends_in_slash):
        raise UsageError(
            f"-o {output} is a file's name, but a batch needs a directory. Name one, such as -o restored/."
        )
    return path


def _with_store_name(path: Path) -> Path:
    """Resolve the path of a store that is given as `.` or `..`, because the output is named after the store."""
    return path.resolve() if path.name in ("", "..") and files.is_store(path) else path


def _is_folder(path: Path) -> bool:
    """Tell whether a path is an ordinary directory. An OME-Zarr store counts as a file."""
    return path.is_dir() and not files.is_store(path)


def _stem_of(source: Path) -> str:
    """Return the stem for an input's output. It includes any part that is read: `m13.fits[SCI,2]` gives `m13.SCI-2`."""
    file, part = files.split_part(source)
    stem = files.split_suffix(file)[0]
    if part is None:
        return stem
    words = re.findall(r"[A-Za-z0-9_]+", part)
    return f"{stem}.{'-'.join(words)}"


def _choose_name(source: Path, folder: Path | None, suffix: str | None, *, shares_stem: bool) -> Path:
    """Name an input's output, in `folder` if there is one and otherwise beside the input.

    `suffix` comes from `--format`. `shares_stem` says that another input in the same directory has the same stem, as
    a.avif and a.png do.
    """
    file = files.file_of(source)
    stem = _stem_of(source)
    input_suffix = files.split_suffix(file)[1]
    is_store = files.is_store(file)
    is_store_without_zarr_suffix = is_store and file.suffix.lower() != ".zarr"  # such as plate.zarr/A/1/0
    has_writable_suffix = files.is_image_name(file) and input_suffix and not is_store_without_zarr_suffix

    # The inputs a.avif and a.png would both give a.png, as AVIF cannot be written. Name the first one a.avif.png.
    if shares_stem and not has_writable_suffix:
        stem += input_suffix

    if folder and has_writable_suffix:
        if suffix is None:  # keep the format: a.jpg gives folder/a.jpg, whereas without a folder it gives a PNG
            suffix = input_suffix
        elif suffix in (".tif", ".tiff", ".btf"):
            # Keep the ".ome" of a double suffix, which other programs need: a.ome.tiff gives folder/a.ome.tif.
            suffix = input_suffix.removesuffix(file.suffix) + suffix
    suffix = suffix or files.default_suffix(file)
    if folder:
        return folder / (stem + suffix)
    if is_store and files.enclosing_stores(file):
        return _beside_outermost_group(file, stem, suffix)
    return file.with_name(stem + _OUTPUT_MARK + suffix)


def _beside_outermost_group(image: Path, stem: str, suffix: str) -> Path:
    """Name the output of a store that is nested in others, such as one well's image in a multi-well plate.

    For example, `plate.zarr/A/1/0` gives `plate.A-1-0.restored.ome.zarr`.
    """
    plate = files.enclosing_stores(image)[-1]
    groups = Path(os.path.relpath(image, plate)).parent.parts
    place = "-".join([*groups, stem])
    output = plate.with_name(f"{files.split_suffix(plate)[0]}.{place}{_OUTPUT_MARK}{suffix}")
    return output if image.is_absolute() else Path(os.path.relpath(output))


def _find_inputs(inputs: Sequence[Path], recursive: bool, avoided: set[object]) -> _FoundInputs:
    """List each image once, and raise `DataError` if there is none.

    A file that is named is always taken. In a directory, the paths whose `identity_of` is in `avoided` are skipped.
    """
    images: dict[str, tuple[Path, Path]] = {}
    earlier_output_count = 0
    unread = []

    def add(path: Path, relative: Path) -> None:
        # Links are not resolved, so a link and its target count as two inputs.
        images.setdefault(os.path.abspath(path), (path, relative))  # noqa: PTH100

    for given in inputs:
        if not _is_folder(given):
            add(given, Path(given.name))
            continue
        for path in _files_in(given, recursive, avoided):
            if not files.is_input_name(path):
                unread.append(path)
            elif _is_earlier_output(path):
                earlier_output_count += 1
            else:
                add(path, path.relative_to(given))
    if not images:
        suggestion = "Name the files." if recursive else "Name the files, or add --recursive to look in subdirectories."
        if earlier_output_count:
            suggestion = "Earlier outputs are passed over unless they are named one by one."
        unread_warnings = _warnings_about_unread(unread)
        if unread_warnings:
            suggestion = " ".join(unread_warnings)
        raise DataError(f"There is no image to restore in {', '.join(map(str, inputs))}. {suggestion}")
    return _FoundInputs(list(images.values()), earlier_output_count, unread)


def _warnings_about_unread(paths: Sequence[Path]) -> list[str]:
    """Return warnings about the skipped files that a user would expect to be restored, grouped by the reason."""
    names_by_reason: dict[str, list[str]] = {}
    for path in paths:
        reason = files.why_passed_over(path)  # only a file that looks like an image has a reason
        if reason:
            names_by_reason.setdefault(reason, []).append(str(path))
    warnings = []
    for reason, names in names_by_reason.items():
        listed = names[:_MOST_FILES_IN_WARNING]
        if len(names) > len(listed):
            listed.append(f"and {len(names) - len(listed)} more")
        warnings.append(f"Passing over {', '.join(listed)}. {reason}")
    return warnings


def _files_in(folder: Path, recursive: bool, avoided: set[object]) -> Iterator[Path]:
    """Yield a directory's files and stores in order, except hidden and avoided ones. Linked folders are skipped."""
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or identity_of(path) in avoided:
            continue
        if not _is_folder(path):
            yield path
        elif recursive and not path.is_symlink():
            yield from _files_in(path, recursive, avoided)


def _is_earlier_output(path: Path) -> bool:
    """Tell whether a file is a saved estimate of a PSF, has `.restored` among its suffixes, or has a log beside it."""
    if path.name.endswith(_PSF_SUFFIX) and files.is_image_name(Path(path.name.removesuffix(_PSF_SUFFIX))):
        return True
    return _OUTPUT_MARK in path.suffixes or read_log(log_path(path)) is not None
