"""The public path of the reprojective simulator. The code is in `selfdrive_e2e.drives.reprojection`."""

from selfdrive_e2e.drives.reprojection import DepthErrors, ReprojectiveSimulator

__all__ = ["DepthErrors", "ReprojectiveSimulator"]
