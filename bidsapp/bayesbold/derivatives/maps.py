"""The files that `bayesbold-map` makes."""

from collections.abc import Sequence
from pathlib import Path

from bayesbold.config.schema import Config
from bayesbold.contrast.data import ContrastData
from bayesbold.derivatives.fingerprints import Fingerprint, surface_parts
from bayesbold.derivatives.masks import mask_contents
from bayesbold.derivatives.results import ContrastFiles, provenance_of
from bayesbold.derivatives.sidecars import ContrastEntry
from bayesbold.derivatives.store import Contents, FileSet
from bayesbold.in_memory import File


class MapFiles:
    """The mask's set and the results' names, for one of the maps that are given together."""

    def __init__(
        self,
        index: int,
        maps: Sequence[Sequence[Path]],
        dof: float | None,
        out_dir: Path,
        config: Config,
        meshes: Sequence[File] = (),
    ) -> None:
        """Each of `maps` is one file, or the files of two hemispheres."""
        paths = [path for own in maps for path in own]
        stem = f"map-{index + 1}"
        inputs = Fingerprint(
            paths,
            dof,
            config.mask,
            config.lesion_mask,
            config.atlas,
            *filter(None, [config.volume, config.laterality_regions]),
            *(surface_parts(config, meshes) if meshes else []),
        )
        self.mask = FileSet(out_dir / f"{stem}_desc-brain_mask.json", inputs)
        sources = [path.absolute().as_uri() for path in paths]
        provenance = provenance_of(
            ContrastEntry(name=maps[index][0].name), self.mask, config, sources=sources
        )
        self._results = ContrastFiles(
            out_dir, stem, None, provenance, lambda model=None, _=(): Fingerprint(inputs, model)
        )

    @property
    def file_sets(self) -> list[FileSet]:
        return [self.mask]

    def contrast(self, _: None) -> ContrastFiles:
        return self._results

    def contents(self, data: ContrastData) -> list[Contents]:
        """Of the mask's set."""
        return [mask_contents(data.anatomy, self._results.stem, noise_fwhm_voxels=data.fwhm_voxels)]
