// The systemd unit.
import { dirname } from "node:path";
import type { Config } from "../../config/schema.ts";
import { dropFolderFor } from "../../intake/drop/folder.ts";
import { CommandError } from "../command.ts";

export const EXECUTABLE = "/usr/local/bin/pillarbox";
export const UNIT_FILE = "/etc/systemd/system/pillarbox.service";

/** What ProtectHome and PrivateTmp hide. */
const HIDDEN = /^\/(?:home|root|run\/user|tmp|var\/tmp)(?:\/|$)/;

/** MemoryDenyWriteExecute is missing because JavaScript is compiled as it runs. */
const SANDBOX = `AmbientCapabilities=CAP_NET_BIND_SERVICE
CapabilityBoundingSet=CAP_NET_BIND_SERVICE
NoNewPrivileges=yes
UMask=0077
ProtectSystem=strict
ProtectHome=yes
PrivateTmp=yes
PrivateDevices=yes
ProtectClock=yes
ProtectControlGroups=yes
ProtectHostname=yes
ProtectKernelLogs=yes
ProtectKernelModules=yes
ProtectKernelTunables=yes
ProtectProc=invisible
RestrictAddressFamilies=AF_INET AF_INET6 AF_UNIX AF_NETLINK
RestrictNamespaces=yes
RestrictRealtime=yes
RestrictSUIDSGID=yes
LockPersonality=yes
RemoveIPC=yes
SystemCallArchitectures=native
SystemCallFilter=@system-service
SystemCallErrorNumber=EPERM`;

export interface Service {
  readonly user: string;
  readonly group?: string;
  readonly configFile: string;
  readonly dataDir: string;
  readonly dropFolder: string;
  /** Other folders that the config has the server write in. */
  readonly writable: readonly string[];
}

/** `inside` turns a path of the config into the one that the service will see. */
export function describeService(config: Config, inside: (path: string) => string): Service {
  const [user = "", group] = (config.user ?? "pillarbox").split(":");
  const sockets = (config.listen.lmtp ?? []).flatMap(({ address }) =>
    address.flatMap(({ path }) => path ?? []),
  );
  const folders = [...sockets.map(dirname), config.acme?.webroot ?? []].flat();
  const [configFile, dataDir] = [inside(config.file), inside(config.data_dir)];
  const writable = folders.map((folder) => inside(config.resolvePath(folder)));
  for (const path of [configFile, dataDir, ...writable]) {
    if (HIDDEN.test(path)) {
      throw new CommandError(
        "config",
        `the service's sandbox hides ${path}; use a place in /etc, /var/lib, /srv or /mnt`,
      );
    }
    if (/[\0-\x1f"'\\$%]/.test(path)) {
      throw new CommandError("config", `${path}: expected a path without quotes, \\, $ or %`);
    }
  }
  return { user, group, configFile, dataDir, dropFolder: dropFolderFor(configFile), writable };
}

function word(text: string): string {
  return text.includes(" ") ? `"${text}"` : text;
}

export function unitText({
  user,
  group,
  configFile,
  dataDir,
  dropFolder,
  writable,
}: Service): string {
  const optional = [dropFolder, ...writable].map((folder) => `-${folder}`);
  return `# Written by \`pillarbox service install\`. Make your changes with \`systemctl edit pillarbox\`.
[Unit]
Description=Pillarbox mail server
Wants=network-online.target
After=network-online.target time-sync.target
RequiresMountsFor=${word(dataDir)}
StartLimitIntervalSec=0

[Service]
Type=notify
ExecStart=${EXECUTABLE} serve -c ${word(configFile)}
ExecReload=${EXECUTABLE} reload -c ${word(configFile)}
Restart=on-failure
RestartSec=10
WatchdogSec=120
KillMode=mixed
LimitNOFILE=65536
LimitCORE=0
User=${user}${group ? `\nGroup=${group}` : ""}
RuntimeDirectory=pillarbox
ReadWritePaths=${[dataDir, ...optional].map(word).join(" ")}
${SANDBOX}

[Install]
WantedBy=multi-user.target
`;
}
