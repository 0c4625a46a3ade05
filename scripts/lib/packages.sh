# Sourced by the scripts: what they need of the system, by Debian's names, and installing it.

BUILD_PACKAGES=(
    gcc libc6-dev pkg-config ca-certificates
    libgstreamer1.0-dev libgstreamer-plugins-{base,bad}1.0-dev
)

# The elements that the examples use.
DEMO_PACKAGES=(
    "${BUILD_PACKAGES[@]}" gstreamer1.0-tools gstreamer1.0-plugins-{base,good,bad,ugly} gstreamer1.0-libav
    gstreamer1.0-x fonts-dejavu-core
)

# The peers, and what the Python example and the installation tests use.
TEST_PACKAGES=(
    "${DEMO_PACKAGES[@]}" gstreamer1.0-nice ffmpeg tshark
    python3-gi gir1.2-gstreamer-1.0 gir1.2-gst-rtsp-server-1.0 meson git
)

is_installed() {
    # Since Debian 12, pkg-config may be provided by pkgconf.
    [[ $1 == pkg-config ]] && command -v pkg-config >/dev/null && return
    dpkg-query -W -f '${db:Status-Status}\n' "$1" 2>/dev/null | grep -qx installed
}

need_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "There is no apt here. Make sure that you have your system's packages for: $*" >&2
        return
    fi
    local package missing=() as_root=()
    for package in "$@"; do
        is_installed "$package" || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    echo "Installing ${missing[*]}" >&2
    if ((EUID != 0)); then
        command -v sudo >/dev/null || { echo "That needs root, and there is no sudo." >&2; exit 1; }
        as_root=(sudo)
    fi
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
}

# Run from the top of the checkout. Distributions' default Rust is often too old, but Debian keeps
# a current one for its browsers.
need_cargo() {
    local wanted
    wanted=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
    PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin
    has_rust() {
        local found
        found=$(cargo --version 2>/dev/null) && printf '%s\n' "$wanted" "${found#cargo }" | sort -CV
    }
    if ! has_rust && command -v rustup >/dev/null; then
        rustup toolchain install --profile default "$wanted" && export RUSTUP_TOOLCHAIN=$wanted
    elif ! has_rust && command -v apt-get >/dev/null; then
        (need_packages cargo-web rustc-web) || true
    fi
    has_rust || { echo "Rust $wanted or later is needed: see https://rustup.rs" >&2; exit 1; }
}
