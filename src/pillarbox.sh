#!/bin/sh
# The command of the npm package: runs the source with the Bun that was installed beside it.
source=$(dirname "$(readlink -f "$0")")
case $(uname -m) in
  x86_64) runtime=@oven/bun-linux-x64/bin/bun ;;
  *) runtime=@oven/bun-linux-aarch64/bin/bun ;;
esac

# The runtime's own package comes first, since npm may not have run the script that links it.
for bun in "$source/../node_modules/$runtime" "$source/../../$runtime" \
  "$source/../node_modules/.bin/bun" "$source/../../.bin/bun" "$(command -v bun)"; do
  # Without the flags, a file in the working folder could run code in a server started as root.
  [ -x "$bun" ] && exec "$bun" --no-env-file --no-install --config=/dev/null "$source/main.ts" "$@"
done
echo "pillarbox: Bun is missing; it needs a 64-bit system, x86-64 or ARM" >&2
exit 69
