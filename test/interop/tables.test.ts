import { expect, test } from "bun:test";
import { startMx } from "../support/mx.ts";
import { sendMail } from "../support/smtp.ts";
import { startPillarbox } from "./support/pillarbox.ts";
import { startPostfix } from "./support/postfix.ts";
import { tableFolder } from "./support/postmap.ts";
import { run } from "./support/programs.ts";

const TEXT = `# A comment
Info@Example.org   alice,
  # between the lines of an entry
\tbob  
twice one
TWICE two
alone
"a b"@example.org quoted # no comment
JÖRG@example.org ü
`;

const SHARED_PATTERNS = String.raw`
if /@example\.org$/
if !/^owner-/
/^(.*)-(out|outgoing)@/ 550 Use ${"$"}{1} $(2), $$5
endif
/^Exact@/i exact
endif
~^slash/(x)?(y+)~ [$1][$2]
/^[[:digit:]]{2,3}\b/ digits
/^a\/b [^]x]$/ two words
  and more
/^(a|ab)(c?)/ $1-$2
!/[a-z]/ no letters
`;

const PATTERN_KEYS = [
  ...["List-outgoing@example.org", "owner-x-out@example.org", "x-out@example.net", "slash/yy"],
  ...["Exact@example.org", "exact@example.org", "123 x", "1234x", "a/b c", "a/b ]", "abc", "..."],
  ...["xd", "x7", "x\\", "yy+", "yyy", "the word", "swords", "p q", "pq", "q1", "q2", "m22m"],
];

test("text tables answer as postmap does", async () => {
  using folder = tableFolder({ text: TEXT, aliases: 'Root: a,\n b\n"x y": "|c d"\n' });
  await folder.postfix("postmap", ["btree:$DIR/text"]);
  const keys = ["info@EXAMPLE.org", "twice", "alone", '"a b"@example.org', "jörg@example.org", "x"];
  await folder.compare("btree:$DIR/text", keys, 4);
  await folder.compare("texthash:$DIR/text", keys, 4);
  await folder.compare("inline:{A=1, { b = d, e }, f=g=h}", ["a", "B", "f", "x"], 3);
  await folder.compare("static:{ a b }", ["x"], 1);
  await folder.compare("inline:{a=1}", ["x"], 0);
  await folder.postfix("postalias", ["hash:$DIR/aliases"]);
  await folder.compare("hash:$DIR/aliases", ["root", "x y", "z"], 2, "aliases:aliases");
});

test("pattern tables answer as postmap does", async () => {
  using folder = tableFolder({
    regexp: String.raw`${SHARED_PATTERNS}
/^x[\d]$/ bracket
/^\(y\)\{2\}+$/x basic $1
/\<word\>/ word
/^q/!/2/ not two
`,
    pcre: String.raw`${SHARED_PATTERNS}
/^x[\d]$/ bracket
/^p \h q/x extended
/(?<!s)word/ behind
/q(\d)/A anchored $1
/^m(.+)\d*m/U lazy $1
`,
    cidr: `192.0.2.1 one\nif 192.0.2.0/24\n!192.0.2.128/25 low\nendif\n[2001:db8::]/32 six
!10.0.0.0/8 not ten\n`,
  });
  await folder.compare("regexp:$DIR/regexp", PATTERN_KEYS, 13);
  await folder.compare("pcre:$DIR/pcre", PATTERN_KEYS, 14);
  await folder.compare("regexp:{ {/^a(.)/ $1}, {/b/ two words} }", ["ax", "b", "c"], 2);
  const addresses = ["192.0.2.1", "192.0.2.9", "192.0.2.200", "10.1.1.1", "2001:DB8:0::1", "::1"];
  await folder.compare("cidr:$DIR/cidr", [...addresses, "name", "192.0.2"], 4);
});

test("aliases and rewriting lead where Postfix's do", async () => {
  using folder = tableFolder({
    virtual: `a+x@example.org exact@example.net\na@example.org base@example.net
b+x bare-exact@example.net\nb bare@example.net\n@example.org rest@example.net
@old.example @example.net\nself@example.net self@example.net, a
list@example.org one@example.net two@example.net,Three <three@example.net>, b\n`,
    patterns: "/^re-(.*)@example.org$/ $1@pattern.example\n",
    canonical:
      "was@example.com mid@example.com\nmid@example.com a\nme@example.com Me@example.net\n",
    generic: "two@example.net second@example.net\n@inner.example @example.net\n",
  });
  const maps = {
    virtual: `texthash:${folder.join("virtual")}`,
    patterns: `regexp:${folder.join("patterns")}`,
  };
  const [canonical, generic] = ["canonical", "generic"].map(
    (name) => `texthash:${folder.join(name)}`,
  );
  await run(["chmod", "-R", "a+rX", folder.path]);
  using theirs = await startMx();
  using ours = await startMx();
  await using postfix = await startPostfix({
    domain: "unused.example",
    settings: {
      myorigin: "example.org",
      recipient_delimiter: "+",
      relayhost: `[127.0.0.1]:${theirs.port}`,
      virtual_alias_maps: Object.values(maps).join(),
      canonical_maps: canonical,
      smtp_generic_maps: generic,
    },
  });
  await using pillarbox = await startPillarbox(`smtp.trusted_networks = ["127.0.0.1"]
    ${ours.toml}[routing]
    alias_maps = ${JSON.stringify(Object.values(maps))}
    canonical_maps = "${canonical}"
    generic_maps = "${generic}"`);

  const recipients = [
    ...["a+x", "A+y", "b+x", "b+y", "c+y", "list", "list+y", "re-x+y"].map(
      (name) => `${name}@example.org`,
    ),
    ...["b@example.net", "u+y@old.example", "self@example.net", "was+y@example.com"],
    ...["two+y@example.net", "u+y@inner.example", "@hop.example:a@example.org", "b"],
  ];
  for (const [index, to] of recipients.entries()) {
    const mail = { from: "me+z@example.com", to, content: `Subject: ${index}\r\n\r\n` };
    expect(await sendMail(postfix.port("smtp"), mail)).toStartWith("250");
    expect(await sendMail(pillarbox.port("smtp"), mail)).toStartWith("250");
  }
  const envelopes = async (mx: typeof ours) =>
    (await mx.received(recipients.length))
      .map(({ content, mail, to }) => {
        const given = recipients[Number(/Subject: (\d+)/.exec(content)[1])];
        return `${given}: ${/<.*?>/.exec(mail)} to ${to.toSorted()}`;
      })
      .sort();
  expect(await envelopes(ours)).toEqual(await envelopes(theirs));
});

test("a Postfix in front learns our domains, users and aliases over socketmap", async () => {
  await using pillarbox = await startPillarbox(`listen.socketmap = "127.0.0.1:0"
    aliases."team@example.org" = ["alice@example.org", "bob@example.org"]`);
  const map = (name: string) => `socketmap:inet:127.0.0.1:${pillarbox.port("socketmap")}:${name}`;
  using folder = tableFolder({});
  await folder.compare(map("users"), ["Alice@example.org", "team@example.org", "é"], 1);

  await using postfix = await startPostfix({
    settings: {
      mynetworks: "",
      relay_domains: map("domains"),
      relay_recipient_maps: map("users"),
      virtual_alias_maps: map("aliases"),
      relay_transport: `smtp:[127.0.0.1]:${pillarbox.port("smtp")}`,
    },
  });
  const send = (to: string) => sendMail(postfix.port("smtp"), { to });
  expect(await send("nobody@example.org")).toStartWith("550");
  expect(await send("x@example.com")).toMatch(/Relay access denied/);
  expect(await send("team@example.org")).toStartWith("250");
  await postfix.logged(/to=<bob@example.org>, orig_to=<team@example.org>.*status=sent/);
});

test("tcp tables are asked as postmap asks them", async () => {
  using server = Bun.listen({
    hostname: "127.0.0.1",
    port: 0,
    socket: {
      data(socket, request) {
        const key = String(request).slice("get ".length, -1);
        socket.write(key === "miss" ? "500 no\n" : `200 ${encodeURIComponent(key)}%20end\n`);
      },
    },
  });
  using folder = tableFolder({});
  await folder.compare(`tcp:127.0.0.1:${server.port}`, ["A b%", "miss", "é@example.org"], 2);
});
