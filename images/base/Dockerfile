# `proctor setup` pulls this Debian, or makes it from Debian's packages where there is no registry.
FROM proctor/debian:trixie

RUN export DEBIAN_FRONTEND=noninteractive \
 && apt-get -qq update \
 && apt-get -qq install --yes --no-install-recommends \
      bash ca-certificates curl git passwd procps python3 python3-venv > /dev/null \
 && rm -rf /var/lib/apt/lists/* /var/cache/apt/*.bin /var/cache/apt/archives/*.deb

# Python packages go in one environment outside the worktree, so that they are in no
# submission and no submission can change them. `uv sync` and `uv run` use it too.
RUN useradd --create-home --uid 1000 --shell /bin/bash agent \
 && useradd --no-create-home --no-log-init --home-dir /tmp --uid 60001 -K UID_MAX=60001 submission \
 && python3 -m venv /opt/venv \
 && /opt/venv/bin/pip install --quiet --no-cache-dir --disable-pip-version-check --target /tmp/uv "uv<1" \
 && mv /tmp/uv/bin/uv /tmp/uv/bin/uvx /usr/local/bin/ \
 && rm -rf /tmp/uv \
 && install --directory --owner agent --group agent /workspace \
 && chown -R agent:agent /opt/venv

# A login shell resets PATH. These keep the venv and the guest's programs on it.
RUN echo 'PATH=/opt/venv/bin:$PATH:/.proctor/bin' > /etc/profile.d/proctor.sh

ENV PATH=/opt/venv/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin \
    LANG=C.UTF-8 \
    VIRTUAL_ENV=/opt/venv \
    UV_PROJECT_ENVIRONMENT=/opt/venv \
    UV_COMPILE_BYTECODE=1 \
    UV_NO_CACHE=1

USER agent
WORKDIR /workspace
CMD ["bash"]
