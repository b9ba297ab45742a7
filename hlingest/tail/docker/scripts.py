"""The shell scripts that run in the container, with GNU's tools, uutils or BusyBox.

Every script is fixed text, and reads its path from standard input. So no shell ever interprets a
path, and none shows in a command line, where a path with the node's name in it would make the node
exit (see `node.guard`).
"""

PROBE_BLOCK_BYTES = 64 << 10

# Answers one request after another. Each answer ends with the first line read and an exit status.
SESSION = rf"""
in_folder() {{ [ -e "$path" ] || exit 0; cd -- "$path" || exit; }}
folders() {{ in_folder; ls; }}
hours() {{
    in_folder
    find -L . -mindepth 2 -maxdepth 2 -type f -exec stat -Lc '%s %i %Y %n' {{}} + 2> /dev/null
    :
}}
probe() {{ exec < "$path"; dd bs={PROBE_BLOCK_BYTES} "skip=$1" "count=$2" 2> /dev/null; }}
remove() {{ cd -- "${{path%/*}}/" && rm -f -- "${{path##*/}}"; }}
space() {{ cd -- "$path" && stat -fc '%a %b %S' .; }}
writable() {{ cd -- "$path" && [ -w . ]; }}
read -r ending || exit
while read -r request first second && IFS= read -r path; do
    ("$request" "$first" "$second") < /dev/null 2>&1
    printf '%s%03d' "$ending" "$?"
done
"""

CAT = 'IFS= read -r path || exit; exec cat < "$path"'

# Given a file by name, tail uses inotify, and failing that looks every 2 ms. BusyBox's can only
# look once a second, so there the shell looks, by reading one byte; cat sends the rest.
# Docker does not pass signals on. Standard input closes even when we are killed, so that ends it.
TAIL = r"""
IFS= read -r path && cd -- "${path%/*}/" && name=./${path##*/} || exit
exec 3<&0 4< "$name"
if tail -s 0.002 -c 0 /dev/null 2> /dev/null; then
    tail -s 0.002 -c "+$(($1 + 1))" -f "$name" &
elif printf '\0x' | { read -r -d '' -n 1 -t 9.5 byte && [ -z "$byte" ]; } 2> /dev/null; then
    dd bs=1 "skip=$1" count=0 <&4 2> /dev/null || exit
    while :; do
        if IFS= read -r -d '' -n 1 byte <&4; then
            if [ "$byte" ]; then printf %s "$byte"; else printf '\0'; fi
            cat <&4 || exit
        else
            read -r -t 0.002 byte <&3
        fi
    done &
else
    tail -c "+$(($1 + 1))" -f "$name" &
fi
follower=$!
(cat <&3; kill "$follower") > /dev/null 2>&1 &
wait "$follower"
"""
