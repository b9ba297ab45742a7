"""Bytes to blocks: one reader a layout, behind `blocks.BlockSource`. No I/O and no clock."""
