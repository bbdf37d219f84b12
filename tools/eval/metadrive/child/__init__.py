"""What runs in MetaDrive's own environment. `selfdrive_e2e` is not installed there, so imports here are relative."""
