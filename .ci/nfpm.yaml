# .ci/dist runs nfpm in the folder that .ci/stage filled.
# The package has no scripts, so it neither enables nor starts the service.
name: starmirror
arch: ${ARCH}
version: ${DEB_VERSION}
version_schema: none
section: net
maintainer: The starmirror authors
license: MIT
description: |
  Verifying mirror of the AT Protocol network
  Keeps a verified copy of some or all repos, serves it over HTTP, and writes
  STAR-lite archives. Also converts, checks and reads repo files.
depends: ["${LIBC}"]
recommends: [ca-certificates]
umask: 0o022
contents:
  - {src: starmirror, dst: /usr/bin/starmirror}
  - {src: starmirror.service, dst: /usr/lib/systemd/system/starmirror.service}
  - {src: config.example.toml, dst: /etc/starmirror/config.toml, type: config|noreplace}
  - {src: config.example.toml, dst: /usr/share/doc/starmirror/config.example.toml}
  - {src: LICENSE, dst: /usr/share/doc/starmirror/copyright}
  - {src: THIRD_PARTY_LICENSES, dst: /usr/share/doc/starmirror/THIRD_PARTY_LICENSES}
