"""The public path of the drive format. The code is in `selfdrive_e2e.drives.drive`."""

from selfdrive_e2e.drives.drive import Drive, find_drives, open_drive, write_drive

__all__ = ["Drive", "find_drives", "open_drive", "write_drive"]
