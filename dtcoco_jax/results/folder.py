"""A sweep's folder: saved pieces while it runs, and `results.nc` once it is complete.

sweep.json     what the sweep is, and at the end the checksum of results.nc
unfinished/    skeleton.nc and the pieces, each named by its checksum
extending/     the same for a wider sweep, while results.nc still holds the smaller one
results.nc
"""

import hashlib
import io
import json
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..errors import InputError
from ..files import PARTIAL_SUFFIX, atomic_write, tree_image, write_tree
from .assembly import Assembly, Piece
from .file import FORMAT_VERSION, check_format, read_tree

_GO_ON = "Nothing was changed. Choose another --out folder"
_DATA = "the data that the scenario returns"
_PACKAGE = "dtcoco-jax"
_OTHER_PIECES = ("0.1.", "0.2.")
"""These releases cut unfinished work into pieces of another kind."""


class Claim(NamedTuple):
    """What a sweep is. Each part maps a name that a user would know to a value or a hash."""

    identity: dict[str, str]
    computation: dict[str, str]
    """Comparable only where all that follows is equal."""
    libraries: dict[str, str]
    machine: str
    source: str
    """A hash of this package's own code."""


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.results = folder / "results.nc"
        self._manifest = folder / "sweep.json"
        self._pieces = folder / "unfinished"
        self._skeleton = self._pieces / "skeleton.nc"
        self._unwritten: xr.DataTree | None = None
        self._salt = b""
        self._wider: Claim | None = None

    def identity(self) -> dict[str, str]:
        """That of the sweep that has taken the folder, if one has."""
        return dict((self._read_manifest() or {}).get("identity", {}))

    def other_sweep(self, claim: Claim) -> tuple[dict[str, str], str] | None:
        """The identity and the spec's text of another sweep that has stored work here."""
        manifest = self._read_manifest()
        if manifest and manifest["identity"] != claim.identity:
            for path in (self.results, self._skeleton):
                with suppress(InputError):
                    return manifest["identity"], str(read_tree(path).attrs["spec"])
            if not self.results.exists() and not any(self.pieces()):
                self._manifest.unlink()  # it was stopped before it computed anything
                self._clear_pieces()
        return None

    def widen(self, claim: Claim) -> None:
        """From here on, pieces are the wider sweep's. The folder becomes that only in `finish`."""
        self._wider = claim
        self._pieces = self.folder / "extending"
        self._skeleton = self._pieces / "skeleton.nc"

    def claim(
        self,
        claim: Claim,
        disagreement: Callable[[xr.DataTree, bool], str | None],
        advice: str = "",
    ) -> xr.DataTree | None:
        """Take the folder for this sweep. Gives the results if they are already complete.

        Where no hash can tell whether stored numbers are still right, `disagreement` computes some
        again. It is also told whether they are unfinished.
        """
        manifest = self._read_manifest()
        if manifest is None:
            for path in (self.results, self._pieces, self.folder / "report.html"):
                if path.exists():
                    raise InputError(f"{path} exists, and is not from this sweep. {_GO_ON}.")
        else:
            self._refuse(differences(manifest["identity"], claim.identity), advice)
            upgrades = differences(manifest["libraries"], claim.libraries)
            changes = differences(manifest.get("computation", {}), claim.computation)
            is_moved = manifest.get("machine") != claim.machine
            is_from_other_code = manifest.get("source") != claim.source
            if not (upgrades or is_moved or is_from_other_code):
                self._refuse(changes)
            if self._is_complete(manifest):
                results = read_tree(self.results)
                if changes or is_from_other_code:
                    self._refuse_stale(disagreement(results, False))
                self._clear_pieces()
                return results
            self._refuse_other_libraries(manifest["libraries"], claim.libraries)
            if is_from_other_code and (saved := self._saved_so_far()) is not None:
                self._refuse_stale(disagreement(saved, True))
            elif is_from_other_code:
                self._clear_pieces()  # without their skeleton they cannot be checked
            elif changes:
                self._refuse(
                    [*changes, "it began on another processor, which may round differently"]
                )
        if manifest and manifest.get("results_sha256") and self.results.exists():
            # It may be the user's own edit, so it is kept.
            self.results.rename(
                self.folder / f"results-altered-{_file_digest(self.results)[:8]}.nc"
            )
        self._write_manifest(claim._asdict())
        return None

    def _refuse(self, changes: list[str], advice: str = "") -> None:
        if changes:
            raise InputError(
                f"{self.folder} holds results of a different sweep: {'; '.join(changes[:8])}. "
                + (advice or f"{_GO_ON}, undo the change, or delete the old folder.")
            )

    def _refuse_stale(self, fault: str | None) -> None:
        if fault:
            self._refuse(
                [f"what the code computes has changed: {fault}"],
                f"{_GO_ON}, or delete the old folder. If your code and data are as they were, the "
                "release that stored these numbers got them wrong.",
            )

    def _refuse_other_libraries(self, old: dict[str, str], new: dict[str, str]) -> None:
        """Another release of ours may go on, since its stored runs are played again first."""
        if not old.get(_PACKAGE, "").startswith(_OTHER_PIECES):
            old = old | {_PACKAGE: new[_PACKAGE]}
        if upgrades := differences(old, new):
            raise InputError(
                f"The sweep in {self.folder} began with other libraries, which may round "
                f"differently: {'; '.join(upgrades)}. {_GO_ON}, or finish it with the old ones."
            )

    def _saved_so_far(self) -> xr.DataTree | None:
        with suppress(InputError):
            return self._assembled()
        return None

    def _assembled(self) -> xr.DataTree:
        assembly = Assembly(read_tree(self._skeleton))
        for piece in self.pieces():
            assembly.add(piece)
        return assembly.results()

    def begin(self, skeleton: xr.DataTree) -> None:
        """The skeleton is written with the first piece, so that no run waits for it."""
        self._pieces.mkdir(exist_ok=True)
        self._unwritten = skeleton

    def vmap_reasons(self) -> dict[str, list[str]] | None:
        """By label, why the saved runs were played by vmap, if they were."""
        with suppress(InputError, KeyError):
            groups = read_tree(self._skeleton).children.items()
            return {label: json.loads(each.attrs["layout"])["obstacles"] for label, each in groups}
        return None

    def save(self, piece: Piece) -> None:
        if self._unwritten is not None:
            write_tree(self._unwritten, self._skeleton)
            self._unwritten = None
        buffer = io.BytesIO()
        arrays: dict[str, Any] = {"_label": piece.label, "_index": piece.index, **piece.values}
        np.savez(buffer, allow_pickle=False, **arrays)
        with atomic_write(self._pieces / self._piece_name(buffer.getvalue())) as temporary:
            temporary.write_bytes(buffer.getvalue())

    def pieces(self) -> Iterator[Piece]:
        """The intact ones. A damaged piece, or one from another sweep, counts as not computed."""
        for path in sorted(self._pieces.glob("piece-*.npz")):
            try:
                content = path.read_bytes()
            except OSError:
                continue
            if path.name == self._piece_name(content):
                with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                    values = dict(archive)
                yield Piece(str(values.pop("_label")), values.pop("_index"), values)

    def finish(self, results: xr.DataTree) -> None:
        manifest = self._read_manifest() or {}
        image = tree_image(results)
        done = {"results_sha256": hashlib.sha256(image).hexdigest()}
        following = (self._wider._asdict() if self._wider else manifest) | done
        if self.results.exists():
            # Two files cannot change at once, so for a moment the manifest describes either.
            self._write_manifest(manifest | {"next": following})
        with atomic_write(self.results) as temporary:
            temporary.write_bytes(image)
        self._write_manifest(following)
        self._clear_pieces()

    def load(self) -> xr.DataTree:
        manifest = self._read_manifest()
        if self.results.exists():
            results = read_tree(self.results)
            if manifest and manifest.get("results_sha256") and not self._is_complete(manifest):
                raise InputError(
                    f"{self.results} is damaged or was edited: its checksum has changed. Run the "
                    "sweep again, or open the file itself with dtc.load to use it as it is."
                )
            return results
        if not self._skeleton.exists():
            raise InputError(f"{self.folder} holds no results. Give the --out folder of a sweep.")
        so_far = self._assembled()
        # A sweep that ended meanwhile has taken its pieces away.
        return read_tree(self.results) if self.results.exists() else so_far

    def _piece_name(self, content: bytes) -> str:
        salt = json.dumps(self._wider, sort_keys=True).encode() if self._wider else self._salt
        return f"piece-{hashlib.sha256(salt + content).hexdigest()[:32]}.npz"

    def _is_complete(self, manifest: dict[str, Any]) -> bool:
        return self.results.exists() and manifest.get("results_sha256") == _file_digest(
            self.results
        )

    def _read_manifest(self) -> dict[str, Any] | None:
        if not self._manifest.exists():
            return None
        try:
            manifest: dict[str, Any] = json.loads(self._manifest.read_bytes())
            check_format(manifest["format_version"], self._manifest)
            if "next" in manifest and self._is_complete(wider := manifest.pop("next")):
                manifest = wider
            self._salt = json.dumps(manifest["identity"], sort_keys=True).encode()
            # Releases up to 0.2 held this hash, which rests on the processor, in the identity.
            if data := manifest["identity"].pop(_DATA, None):
                manifest["computation"] = manifest.get("computation", {}) | {_DATA: data}
        except InputError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self._manifest} is damaged or not dtcoco's. {_GO_ON}.") from error
        return manifest

    def _write_manifest(self, manifest: dict[str, Any]) -> None:
        with atomic_write(self._manifest) as temporary:
            temporary.write_text(
                json.dumps({"format_version": FORMAT_VERSION} | manifest, indent=1)
            )
        self._read_manifest()

    def _clear_pieces(self) -> None:
        """Removes this class's own files and nothing else."""
        names = ("results.nc", "sweep.json", "report.html")
        leftovers = [
            path for name in names for path in self.folder.glob(f".{name}.*{PARTIAL_SUFFIX}")
        ]
        for pattern in ("skeleton.nc", "piece-*.npz", f".*{PARTIAL_SUFFIX}"):
            leftovers += self._pieces.glob(pattern)
        for path in leftovers:
            path.unlink(missing_ok=True)
        with suppress(OSError):
            self._pieces.rmdir()


def load(path: str | os.PathLike[str]) -> xr.DataTree:
    """Open a sweep's folder, finished or not, or a `results.nc` file. No code is run.

    Args:
        path: the folder or the file.

    Returns:
        The results, as `sweep` gives them.
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"{path} does not exist. Give the --out folder of a sweep.")
    results = read_tree(path) if path.is_file() else Store(path).load()
    if missing := results.attrs.get("missing_runs"):
        logging.getLogger(__name__).warning(
            "%s of %s runs are missing from %s (status -1). Run the sweep again to finish.",
            f"{missing:,}",
            f"{results.attrs['runs']:,}",
            path,
        )
    return results


def differences(old: dict[str, str], new: dict[str, str]) -> list[str]:
    def change(key: str) -> str:
        before = old.get(key, "not set")
        after = new.get(key, "not set")
        return (
            f"{key} has changed"
            if "#" in (before[0], after[0])
            else f"{key} was {before} and is now {after}"
        )

    return [change(key) for key in old | new if old.get(key) != new.get(key)]


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
