#!/bin/sh
# Print the extra that suits this machine's NVIDIA driver, or nothing if there is no GPU.
nvidia-smi --list-gpus 2>/dev/null | grep -q '^GPU' || exit 0
driver=$(nvidia-smi --query-gpu=driver_version --format=csv,noheader | head -n 1 | cut -d. -f1)
oldest=$(nvidia-smi --query-gpu=compute_cap --format=csv,noheader | tr -d . | sort -n | head -n 1)
# CUDA 13 needs driver 580, and drops the architectures before Turing.
if [ "$driver" -ge 580 ] && [ "$oldest" -ge 75 ]; then echo cuda13; else echo cuda12; fi
