FROM proctor/debian:trixie
