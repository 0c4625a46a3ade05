project('gst-plugin-rtpfec', version: '0.1.1', license: 'MPL-2.0', meson_version: '>= 0.60',
  default_options: ['buildtype=release'])

cargo = find_program('cargo')
pkg_config = find_program('pkg-config')
if run_command(pkg_config, '--atleast-version=1.20', 'gstreamer-base-1.0', 'gstreamer-rtp-1.0', 'gstreamer-sdp-1.0',
    check: false).returncode() != 0
  error('The development files of GStreamer 1.20 or later are needed (libgstreamer-plugins-base1.0-dev).')
endif
has_webrtc = run_command(pkg_config, '--exists', 'gstreamer-webrtc-1.0', check: false).returncode() == 0
summary('rtpfecbin supports webrtcbin', has_webrtc)

if get_option('user')
  data = run_command('sh', '-c', 'echo "${XDG_DATA_HOME:-$HOME/.local/share}"', check: true)
  plugin_dir = data.stdout().strip() / 'gstreamer-1.0' / 'plugins'
elif get_option('prefix') == '/usr/local'
  # Meson's default, where a distribution's GStreamer does not look. So ask it where it does.
  plugin_dir = run_command(pkg_config, '--variable=pluginsdir', 'gstreamer-1.0', check: true).stdout().strip()
else
  plugin_dir = get_option('prefix') / get_option('libdir') / 'gstreamer-1.0'
endif
summary('Plugin folder', plugin_dir)

manifest = meson.current_source_dir() / 'Cargo.toml'
target_dir = get_option('cargo-target-dir') != '' ? get_option('cargo-target-dir') : meson.current_build_dir() / 'target'
cargo_options = ['--locked', '--manifest-path', manifest, '--target-dir', target_dir]
cargo_options += has_webrtc ? [] : ['--no-default-features']
debug = get_option('buildtype') == 'debug'
library = 'libgstrtpfec' + (host_machine.system() == 'darwin' ? '.dylib' : '.so')

# Cargo's own dependency file tells when to build again, so `sudo meson install` does not run it.
plugin = custom_target('rtpfec', output: library, depfile: 'libgstrtpfec.d', console: true,
  command: ['sh', files('scripts/lib/cargo-output'), target_dir / (debug ? 'debug' : 'release'), '@OUTPUT@',
    '@DEPFILE@', cargo, 'build', '--lib', '--profile', debug ? 'dev' : 'release', cargo_options],
  depend_files: files('Cargo.toml', 'Cargo.lock'), build_by_default: true, install: true, install_dir: plugin_dir)

gst_inspect = find_program('gst-inspect-1.0', required: false)
if gst_inspect.found()
  test('loads', gst_inspect, args: plugin.full_path(), depends: plugin)
endif

# Cargo builds every development dependency for any test, and one of them links to this.
if has_webrtc
  test('codec', cargo, args: ['test', '--lib', cargo_options], timeout: 3600)
else
  message('The codec tests are left out: they need libgstreamer-plugins-bad1.0-dev.')
endif
