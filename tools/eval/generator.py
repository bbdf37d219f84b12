"""The version of the generator that the suites are drawn with, so that their scores stay comparable."""

from selfdrive_e2e.roadgen.rng import SceneRng

# It does not follow `roadgen.VERSION`. Scenes from a later generator belong in new suites.
GENERATOR_VERSION = 1
WIDER_GENERATOR_VERSION = 2  # of the suites of junctions and people


def suite_rng(name: str, version: int = GENERATOR_VERSION) -> SceneRng:
    """Generated drives are seeded "drive ...", so never share a scene with a suite."""
    return SceneRng(f"evaluation {name}", version)
