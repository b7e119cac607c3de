# Built by packaging/rpm, from files that it has staged.
%global debug_package %{nil}
%global _build_id_links none
# The binary is stripped and the manuals are compressed already.
%global __os_install_post %{nil}

Name: awalad
Version: %{version_number}
Release: %{release_number}
Summary: %{summary_line}
License: MIT OR Apache-2.0
Requires(post): systemd
Requires(preun): systemd
Requires(postun): systemd

%description
%(cat %{staged}.txt)

%install
cp -a %{staged}/. %{buildroot}

%post
systemd-sysusers awalad.conf
[ -d /var/lib/awalad ] || install -d -m 700 -o awalad -g awalad /var/lib/awalad
if [ "$1" -eq 1 ]; then
  systemctl --quiet enable awalad.service || true
fi
if [ -d /run/systemd/system ]; then
  systemctl daemon-reload
  if [ "$1" -eq 1 ]; then action=start; else action=try-restart; fi
  systemctl "$action" awalad.service || true
fi

%preun
if [ "$1" -eq 0 ]; then
  systemctl --quiet disable awalad.socket awalad.service || true
  [ ! -d /run/systemd/system ] || systemctl stop awalad.socket awalad.service || true
fi

%postun
[ ! -d /run/systemd/system ] || systemctl daemon-reload || true

# /var/lib/awalad is not listed, so that removal keeps the key and the parcels.
%files
%dir /etc/awalad
%config(noreplace) /etc/awalad/awalad.toml
/usr/bin/awalad
/usr/lib/systemd/system/awalad.service
/usr/lib/systemd/system/awalad.socket
/usr/lib/sysusers.d/awalad.conf
/usr/share/bash-completion/completions/awalad
/usr/share/fish/vendor_completions.d/awalad.fish
/usr/share/zsh/site-functions/_awalad
%doc /usr/share/doc/awalad
%doc /usr/share/man/man1/awalad*
%license /usr/share/licenses/awalad
