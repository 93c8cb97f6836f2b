import { eventually } from "../../support/wait.ts";
import { run, serverFolder } from "./programs.ts";

/**
 * This machine as a scratch copy, for `await using`: its own processes, a network of only loopback,
 * and layers over /etc, /usr and /var that go away with it.
 */
export async function newMachine() {
  const folder = serverFolder();
  const setUp = `
    mount -t tmpfs tmpfs ${folder.path}
    mount -t tmpfs tmpfs /run
    for top in etc usr var; do
      layer=${folder.path}/$top
      mkdir -m 755 $layer $layer.work
      mount -t overlay overlay -o lowerdir=/$top,upperdir=$layer,workdir=$layer.work /$top
    done
    ip link set lo up
    rm -f /etc/resolv.conf /usr/sbin/sendmail /usr/bin/mailq /usr/bin/newaliases
    echo nameserver 127.0.0.1 >/etc/resolv.conf
    echo ready
    exec cat`;
  const namespaces = ["--mount", "--net", "--pid", "--mount-proc", "--kill-child"];
  const holder = Bun.spawn(["unshare", ...namespaces, "sh", "-ec", setUp], { stdin: "pipe" });
  const { value } = await holder.stdout.getReader().read();
  if (!value) throw new Error("cannot make the namespaces");
  const children = Bun.file(`/proc/${holder.pid}/task/${holder.pid}/children`);
  const first = await eventually(async () => (await children.text()).trim(), "the first process");

  return {
    shell: (script: string, input = "") =>
      run(["nsenter", "-t", first, "--mount", "--net", "--pid", "sh", "-ec", script], { input }),
    async [Symbol.asyncDispose]() {
      // The end of the first process is the end of all the others.
      await holder.stdin.end();
      await holder.exited;
      folder[Symbol.dispose]();
    },
  };
}
