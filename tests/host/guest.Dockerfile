# The disk of a virtual machine, installed by the commands in docs/operations.md.
FROM hlingest-test/debian
RUN apt-get update && apt-get install -y --no-install-recommends curl dbus sudo systemd-sysv udev \
    && cd /tmp \
    && apt-get download $(apt-cache depends linux-image-cloud-amd64 | awk '/Depends/ {print $2}') \
    && for each in *.deb; do dpkg -x "$each" kernel; done \
    && cp "$(find kernel -name 'vmlinuz*' -type f)" /vmlinuz && rm -rf kernel *.deb \
    && echo 'APT::Get::Assume-Yes "true"; APT::Install-Recommends "false";' > /etc/apt/apt.conf.d/yes \
    && printf '[global]\ncert = %s\n' "$PIP_CERT" > /etc/pip.conf \
    && echo 'Defaults env_keep += "CFLAGS"' > /etc/sudoers.d/cflags \
    && useradd --create-home hluser && chmod 750 /home/hluser
WORKDIR /clone
COPY MANIFEST.in README.md pyproject.toml setup.py docs/operations.md ./
COPY hlingest hlingest
COPY systemd systemd
# What needs a running systemd is left for the guest.
RUN sed -n 's/^ *\(sudo .*\)/\1/p' operations.md > commands \
    && grep -v systemctl commands | sh -e && grep 'systemctl enable' commands > /clone/in-guest
COPY tests/host/sim_node.py /
