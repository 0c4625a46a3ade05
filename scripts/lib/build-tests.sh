# Sourced by the scripts that run a test program in their own way.

# Usage: build_tests CARGO_TEST_ARGUMENT...
# Builds the one test program that the arguments select, and prints its path.
build_tests() {
    cargo test --no-run --message-format=json-render-diagnostics "$@" |
        sed -n 's/.*"executable":"\([^"]*\)".*/\1/p'
}
