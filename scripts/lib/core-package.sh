# Sourced by the scripts that test the codec core on other CPUs. The core uses no GStreamer, so as a
# package of its own it needs no libraries there.

manifest_section() { sed -n "/^\[$1/,/^$/p" Cargo.toml; }

# Writes that package into the folder $1. Run from the top of the checkout.
write_core_package() {
    mkdir -p "$1/src"
    ln -sfn "$PWD/src/codec" "$1/src/codec"
    echo 'pub mod codec;' >"$1/src/lib.rs"
    cp Cargo.lock "$1"
    cat >"$1/Cargo.toml" <<END
[package]
name = "rtpfec-core"
$(grep '^edition = ' Cargo.toml)

[workspace]

$(manifest_section 'dependencies]' | grep -v '^gst')

[dev-dependencies]
$(grep '^proptest = ' Cargo.toml)

[profile.dev]
opt-level = 2
debug = false

$(manifest_section profile.dev.package.raptorq)
END
}
