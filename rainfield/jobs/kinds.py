"""What each kind of job keeps in its folder. Earlier releases wrote the same names, which stay."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Kind:
    """Results and scratch are glob patterns. Any other file in the folder is the user's."""

    name: str
    description: str
    """The file that says which job the results belong to."""
    results: tuple[str, ...]
    afresh: str
    """How the user starts again, as the end of a sentence."""
    expendable: bool = False
    """Whether a damaged result, or those of another job, may be deleted without being asked."""
    subfolder: str = ""
    """Where all this is, if the job has a folder of its own within the one that the user names."""
    scratch: tuple[str, ...] = ()
    """What a killed run of an earlier release may have left besides."""


CHAINS = Kind(
    name="fit",
    description="run.json",
    results=("chain-*.npz",),
    afresh="delete that folder to start again",
)

PIECES = Kind(
    name="job",
    description="job.json",
    # A storm that is taken whole has its chains here, and then its fit.
    results=("[!.]*.nc", *CHAINS.results),
    afresh="leave out --resume",
    expendable=True,
    subfolder="job",
)

SWEEP = Kind(
    name="sweep",
    description="sweep.json",
    results=("fit-*-????????.nc", "fit-*.fold-*.json", "fit-*.checkpoint/chain-*.npz"),
    afresh="choose another folder",
)

WATCH = Kind(
    name="watch",
    description="watch.state",
    results=("watch.state", "merged_????????T??????.nc", "nowcast_????????T??????.nc"),
    afresh="delete that file to start afresh, with --start to pass over the scans that are done",
    scratch=(".gauges",),
)
