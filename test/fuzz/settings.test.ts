// Other servers' settings, damaged. They may be refused, but only by an error of ours.
import { planDovecot } from "../../src/import/dovecot/import.ts";
import { planPostfix } from "../../src/import/postfix/import.ts";
import { mergePlan } from "../../src/import/settings/merge.ts";
import { Plan } from "../../src/import/settings/plan.ts";
import { writeTree } from "../import/support.ts";
import { scratchFolder } from "../support/folder.ts";
import { fuzz } from "./harness.ts";

function refusedOnPurpose(error: Error) {
  const isAccident = [TypeError, RangeError, SyntaxError, URIError].some(
    (kind) => error instanceof kind,
  );
  if (isAccident || /is not a function|undefined is not|call stack/.test(error.message)) {
    throw error;
  }
}

const FILES = {
  "postfix/main.cf": `myhostname = mail.example.org
mydestination = $myhostname, localhost.\${mydomain?{$mydomain}:{x}}
virtual_mailbox_domains = example.org
mynetworks = 127.0.0.0/8 [::1]/128
message_size_limit = 10240000
maximal_queue_lifetime = 5d
relayhost = [relay.example.net]:587
alias_maps = inline:{ a=b }
smtpd_milters = { inet:127.0.0.1:8891, default_action=accept }
smtpd_recipient_restrictions = permit_mynetworks,
  reject_rbl_client list.example=127.0.0.[2..4], reject_unauth_destination
`,
  "postfix/master.cf": `smtp inet n - y - 100 smtpd
127.0.0.1:587 inet n - y - - smtpd -o smtpd_sasl_auth_enable=yes
  -o { smtpd_client_restrictions = permit_sasl_authenticated, reject }
slow unix - - y - 2 smtp -o smtp_connect_timeout=5s
list unix - n n - - pipe flags=FR user=list argv=/bin/true \${nexthop}
`,
  "opendkim.conf":
    "Domain example.org\nSelector s\nKeyFile s.private\nSocket inet:8891@127.0.0.1\nMode sv\n",
  "dovecot.conf": `protocols = $protocols sieve
listen = *, ::
!include_try more.conf
auth_username_format = %Lu
passdb {
  driver = passwd-file
  args = scheme=SHA512-CRYPT username_format=%u users
}
service imap-login {
  inet_listener imaps {
    port = 993
  }
}
namespace inbox {
  mailbox "Sent Items" {
    special_use = \\Sent # a comment
    autoexpunge = 30d
  }
}
plugin {
  quota_rule = *:storage=1G:messages=100
  sieve_max_script_size = 1M
}
`,
};

const settingsFile = (name: keyof typeof FILES) => ({
  samples: [FILES[name]],
  rounds: 50,
  async run(input: string) {
    using folder = scratchFolder();
    writeTree(folder.path, { ...FILES, [name]: input });
    const plan = new Plan(new Set());
    const planning =
      name === "dovecot.conf"
        ? planDovecot(plan, folder.join(name), ["example.org"])
        : planPostfix(plan, folder.join("postfix"), { domains: [] });
    // An undamaged file must be taken, or the damaged ones would show little.
    if (input === FILES[name]) await planning;
    await planning
      .then(() => mergePlan("", folder.join("config.toml"), plan, false))
      .catch(refusedOnPurpose);
  },
});

fuzz({
  "Postfix's main.cf": settingsFile("postfix/main.cf"),
  "Postfix's master.cf": settingsFile("postfix/master.cf"),
  "opendkim.conf": settingsFile("opendkim.conf"),
  "dovecot.conf": settingsFile("dovecot.conf"),
});
