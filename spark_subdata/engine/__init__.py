"""Where code runs. It offers a scan, blocks and subsamples of any source."""
