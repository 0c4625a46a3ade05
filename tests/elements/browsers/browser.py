"""Opens a page in a headless browser with no field trials and a made-up microphone."""

import contextlib
import json
import os
import signal
import subprocess
import tempfile
from pathlib import Path

# With leave to use the microphone, Firefox looks for no route to a public address.
FIREFOX = {
    "permissions.default.camera": 1,
    "permissions.default.microphone": 1,
    "media.navigator.permission.fake": True,
    "media.navigator.permission.disabled": True,
    "media.navigator.streams.fake": True,
    "media.autoplay.default": 0,
    "media.peerconnection.ice.loopback": True,
    "media.peerconnection.ice.force_interface": "lo",
    "media.peerconnection.ice.obfuscate_host_addresses": False,
    "media.peerconnection.mtransport_process": False,
    "network.process.enabled": False,
    "network.manage-offline-status": False,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "network.dns.disabled": True,
    "media.gmp-manager.updateEnabled": False,
}

COMMANDS = {
    "firefox": "firefox-esr --headless --no-remote --profile {}",
    "chromium": "chromium --headless --no-sandbox --disable-gpu --disable-quic"
    " --no-first-run --disable-background-networking --disable-component-update"
    " --disable-sync --no-proxy-server --disable-features=WebRtcHideLocalIpsWithMdns"
    " --autoplay-policy=no-user-gesture-required"
    " --allow-loopback-in-peer-connection --use-fake-device-for-media-stream"
    " --use-fake-ui-for-media-stream --user-data-dir={}",
}


@contextlib.contextmanager
def showing(name, url):
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        settings = (
            f'user_pref("{key}", {json.dumps(value)});\n'
            for key, value in FIREFOX.items()
        )
        Path(profile, "user.js").write_text("".join(settings))
        process = subprocess.Popen(
            [*COMMANDS[name].format(profile).split(), url],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
            env=os.environ | {"HOME": profile},
        )
        try:
            yield
        finally:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
