"""Runs `smoke.py` from the built wheel on the platforms that this machine can imitate.

    python ci/platforms.py [oldest] [newest] [arm] [windows]

It needs Debian 12 on x86-64, and micromamba. Everything is unpacked into a temporary folder, and nothing is
installed on the machine.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
SMOKE = ROOT / "ci/smoke.py"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
OLDEST_PYTHON = PROJECT["requires-python"].removeprefix(">=")
NEWEST_PYTHON = "3.15"
EMULATED_PYTHON = "3.13"
# pip reads the markers of foreign wheels with the host's Python, so it must be told which versions exist.
EMULATED_PACKAGES = ["numpy<2.5", "scipy<1.18"]
PIP = ["-m", "pip", "--quiet", "--disable-pip-version-check"]
SMOKE_SECONDS = 1800


def run(*command, **options):
    subprocess.run([str(word) for word in command], check=True, **options)


def python_from_conda_forge(folder, version, subdir="linux-64", with_pip=True):
    options = ["--yes", "--quiet", "--override-channels", "--channel", "conda-forge", "--platform", subdir]
    packages = [f"python={version}", "pip"] if with_pip else [f"python={version}"]
    run("micromamba", "create", *options, "--prefix", folder / "python", *packages)
    return folder / "python"


def install_foreign_wheels(wheel, target, tags):
    options = ["--no-compile", "--no-warn-conflicts", "--only-binary", ":all:"]
    options += ["--python-version", EMULATED_PYTHON]
    options += [f"--platform={tag}" for tag in tags]
    run(sys.executable, *PIP, "install", *options, "--target", target, wheel, *EMULATED_PACKAGES)


def unpack_from_debian(folder, *packages):
    """apt keeps its lists in the folder, so this needs no root."""
    (folder / "lists/partial").mkdir(parents=True)
    settings = [f"Dir::State::Lists={folder}/lists", f"Dir::Cache={folder}/lists", "APT::Sandbox::User="]
    apt = ["apt-get", "-qq", *(f"--option={setting}" for setting in settings)]
    run(*apt, "update")
    run(*apt, "download", *packages, cwd=folder)
    for archive in folder.glob("*.deb"):
        run("dpkg", "--extract", archive, folder / "debian")
    return folder / "debian"


def run_smoke(folder, *python, **variables):
    """Python starts under Wine only if its input and output are pipes."""
    environment = os.environ | {"GPUCG_CACHE_DIR": str(folder / "cache"), "GPUCG_DEVICE": "cpu"}
    environment |= {name: str(value) for name, value in variables.items()}
    environment.pop("OPENBLAS_CORETYPE", None)  # It would name a processor of the wrong kind.
    command = [*map(str, python), "-I", "-W", "error::RuntimeWarning", str(SMOKE)]
    pipes = {"input": "", "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    finished = subprocess.run(command, env=environment, cwd=folder, timeout=SMOKE_SECONDS, **pipes)
    print(finished.stdout, end="")
    finished.check_returncode()


def oldest(folder, wheel):
    python = python_from_conda_forge(folder, OLDEST_PYTHON) / "bin/python"
    lower_bounds = [line.partition(",")[0].replace(">=", "==") for line in PROJECT["dependencies"]]
    run(python, *PIP, "install", wheel, *lower_bounds)
    run_smoke(folder, python)


def newest(folder, wheel):
    python = python_from_conda_forge(folder, NEWEST_PYTHON) / "bin/python"
    run(python, *PIP, "install", "--only-binary", ":all:", wheel)
    run_smoke(folder, python)


def arm(folder, wheel):
    libraries = [f"{name}-arm64-cross" for name in ("libc6", "libstdc++6", "libgcc-s1")]
    debian = unpack_from_debian(folder, "qemu-user-static", *libraries)
    prefix = python_from_conda_forge(folder, EMULATED_PYTHON, "linux-aarch64", with_pip=False)
    tags = ["manylinux_2_28_aarch64", "manylinux_2_27_aarch64", "manylinux2014_aarch64"]
    install_foreign_wheels(wheel, prefix / f"lib/python{EMULATED_PYTHON}/site-packages", tags)
    qemu = [debian / "usr/bin/qemu-aarch64-static", "-cpu", "neoverse-n1"]
    run_smoke(folder, *qemu, "-L", debian / "usr/aarch64-linux-gnu", prefix / "bin/python")


def unpack_wine(folder):
    """This repeats what the packages' own install steps do."""
    debian = unpack_from_debian(folder, "wine64", "libwine", "libunwind8", "libz-mingw-w64")
    zlib = bytearray((debian / "usr/x86_64-w64-mingw32/lib/zlib1.dll").read_bytes())
    zlib[64:96] = b"Wine builtin DLL".ljust(32, b"\0")
    (debian / "usr/lib/x86_64-linux-gnu/wine/x86_64-windows/zlib1.dll").write_bytes(zlib)
    server = debian / "usr/lib/wine/wineserver"
    server.unlink()  # It is a script that looks for the server under /usr.
    server.symlink_to("wineserver64")
    return debian


def windows(folder, wheel):
    debian = unpack_wine(folder)
    prefix = python_from_conda_forge(folder, EMULATED_PYTHON, "win-64", with_pip=False)
    (prefix / "DLLs/_wmi.pyd").unlink()  # Under Wine it aborts platform.machine().
    install_foreign_wheels(wheel, prefix / "Lib/site-packages", ["win_amd64"])
    wine, server = debian / "usr/lib/wine/wine64", debian / "usr/lib/wine/wineserver"
    variables = {
        "LD_LIBRARY_PATH": debian / "usr/lib/x86_64-linux-gnu",
        "WINEPREFIX": folder / "wine",
        "WINELOADER": wine,
        "WINESERVER": server,
        "WINEPATH": "Z:" + str(prefix / "Library/bin").replace("/", "\\"),
        "WINEDLLOVERRIDES": "mscoree,mshtml,winemenubuilder.exe,winedbg.exe=;ucrtbase=n,b",
        "WINEDEBUG": "-all",
        "OPENBLAS_NUM_THREADS": 1,  # Under Wine, NumPy stalls with more.
    }
    try:
        run_smoke(folder, wine, prefix / "python.exe", **variables)
    finally:
        # This ends only the server of our own prefix, which would outlive its folder.
        subprocess.run([server, "--kill"], env=os.environ | {"WINEPREFIX": str(folder / "wine")})


PLATFORMS = {platform.__name__: platform for platform in (oldest, newest, arm, windows)}


def main(names):
    if not set(names) <= PLATFORMS.keys():
        sys.exit(__doc__)
    for program in ("micromamba", "apt-get", "dpkg"):
        if not shutil.which(program):
            sys.exit(f"{program} is not on the PATH. Trying other platforms needs Debian 12 and micromamba.")
    with tempfile.TemporaryDirectory() as wheels:
        run(sys.executable, *PIP, "wheel", "--no-deps", "--wheel-dir", wheels, ROOT)
        (wheel,) = Path(wheels).glob("gpucg-*.whl")
        for name in names or PLATFORMS:
            start = time.perf_counter()
            with tempfile.TemporaryDirectory() as folder:
                PLATFORMS[name](Path(folder), wheel)
            print(f"{name}: passed in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
