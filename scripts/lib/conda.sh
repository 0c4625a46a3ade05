# Sourced by the scripts that need programs which Debian lacks: installing them from conda-forge.

# Usage: need_conda FOLDER PACKAGE...
# The folder is made anew when the list of packages changes. Delete it to get newer versions.
need_conda() {
    local folder=$1 client
    shift
    [[ $(cat "$folder/.packages" 2>/dev/null) == "$*" ]] && return
    client=$(type -P micromamba mamba conda | head -n 1) || true
    if [[ -z $client ]]; then
        echo "This needs micromamba, mamba or conda, to install from conda-forge: $*" >&2
        exit 1
    fi
    echo "Installing $* into $folder" >&2
    rm -rf "$folder"
    "$client" create --quiet --yes --prefix "$folder" --override-channels -c conda-forge "$@" >&2
    echo "$*" >"$folder/.packages"
}
