#!/usr/bin/env bash
# Spark's resource discovery script: prints this machine's NVIDIA GPUs as {"name": "gpu", "addresses": [...]}.
set -euo pipefail
addresses=$(nvidia-smi --query-gpu=index --format=csv,noheader | sed 's/.*/"&"/' | paste -sd, -)
echo "{\"name\": \"gpu\", \"addresses\": [$addresses]}"
