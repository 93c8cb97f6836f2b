// Valid input that uses much of each grammar.
import { PASSWORD } from "../support/config.ts";
import { lines, literal } from "../support/imap.ts";
import { plainResponse } from "../support/smtp.ts";

export const MESSAGE = lines(
  "Authentication-Results: mx.example.net; spf=pass (a (b)) smtp.mailfrom=example.net",
  "DKIM-Signature: v=1; a=rsa-sha256; c=relaxed/simple; d=example.net; s=s; l=10; t=1;",
  "\th=from:to:subject; bh=AAAA; b=AAAA",
  "ARC-Seal: i=1; a=rsa-sha256; cv=none; d=example.net; s=s; b=AAAA",
  'From: "Bob \\"B\\"" <bob@example.org> (work)',
  "To: team: alice@example.org, =?utf-8?b?w4k=?= <@a.example:c@[192.0.2.1]>;",
  "Subject: Re: [list] =?iso-8859-1?q?caf=E9?= =?iso-2022-jp?b?GyRCJCIbKEI=?= (fwd)",
  "Date: Sun, 9 Sep 2001 01:46:40 +0200 (CEST)",
  "Message-ID: <2@example.net>",
  'References: <0@example.net> <"1"@example.net>',
  'Content-Type: multipart/mixed; boundary="b"',
  "",
  "--b",
  "Content-Type: text/html; charset=utf-7",
  "Content-Transfer-Encoding: quoted-printable",
  "",
  "<style>a{}</style><p>caf=E9 &#233; &#x1F600; +AOk- <a href=3D'http://a.example/'>=",
  "--b",
  "Content-Type: message/rfc822",
  "Content-Disposition: attachment; filename*0*=utf-8'en'%C3%A9; filename*1=.eml",
  "",
  "Content-Type: text/plain; charset=utf-16",
  "Content-Transfer-Encoding: base64",
  "Content-Language: en, de",
  "",
  "//5IAGkA",
  "--b--",
);

const NOTE = lines("From: alice@example.org", "", "Hello");
const LOGIN = plainResponse("alice@example.org");
const SCRAM_START = btoa("n,,n=alice@example.org,r=abcdefgh");

export const SMTP = [
  lines(
    "EHLO [192.0.2.1]",
    "MAIL FROM:<> SIZE=100 BODY=8BITMIME RET=HDRS ENVID=a+2Bb SMTPUTF8",
    'RCPT TO:<@a.example:"bob"@example.org> NOTIFY=SUCCESS,DELAY ORCPT=rfc822;b+40c',
    "DATA",
    `${NOTE}..\r\n.`,
    "VRFY bob",
    "ETRN example.org",
  ),
  lines(
    "EHLO a.example",
    `AUTH PLAIN ${LOGIN}`,
    "MAIL FROM:<alice@example.org> AUTH=<>",
    "RCPT TO:<bob+x@example.org>",
    `BDAT ${NOTE.length}\r\n${NOTE}BDAT 0 LAST`,
    "RSET",
  ),
  lines("EHLO a.example", "AUTH LOGIN", btoa("alice@example.org"), btoa(PASSWORD), "HELP"),
];

export const IMAP_BEFORE_LOGIN = [
  lines('a ID ("name" "x" "os" NIL)', `b LOGIN ${literal("bob@example.org")} "${PASSWORD}"`),
  lines("a CAPABILITY", "b AUTHENTICATE PLAIN", LOGIN, "c NAMESPACE"),
  lines(`a AUTHENTICATE SCRAM-SHA-256 ${SCRAM_START}`, btoa("c=biws,r=abcdefgh,p=AAAA")),
];

export const IMAP = [
  "FETCH 1:2,* (FLAGS BODY.PEEK[2.HEADER.FIELDS (A B)]<1.20> BINARY[1]<0.9> PREVIEW (LAZY))",
  "UID FETCH 1:* (ENVELOPE BINARY.SIZE[2.1] MODSEQ) (CHANGEDSINCE 1 VANISHED)",
  "UID STORE 1:3 (UNCHANGEDSINCE 90) +FLAGS.SILENT (\\Seen $Work)",
  'SEARCH RETURN (MIN SAVE COUNT) CHARSET UTF-8 OR (NOT UID 1:5 LARGER 10) HEADER To "a"',
  'UID SEARCH RETURN (UPDATE PARTIAL 1:5) SINCE 1-Jan-2001 YOUNGER 60 MODSEQ "/flags/x" all 1',
  "SORT RETURN (ALL) (REVERSE DATE DISPLAYFROM SIZE) UTF-8 TEXT caf EMAILID E1",
  "THREAD REFERENCES UTF-8 SENTBEFORE 1-Jan-2030 KEYWORD a",
  'LIST (SUBSCRIBED RECURSIVEMATCH) "" ("%" "a/*") RETURN (CHILDREN STATUS (MESSAGES SIZE))',
  'CREATE "a/&AOk-" (USE (\\Archive))\r\nb RENAME a b\r\nc SUBSCRIBE b\r\nd DELETE b/&AOk-',
  "SELECT INBOX (QRESYNC (1 1 1:9 (1:2 1:2)))",
  `APPEND Drafts (\\Seen) "09-Sep-2001 01:46:40 +0200" ${literal(NOTE)} ~${literal(NOTE)}`,
  `APPEND Drafts CATENATE (URL "/INBOX/;UID=1/;SECTION=1/;PARTIAL=0.9" TEXT ${literal(NOTE)})`,
  'SETMETADATA INBOX (/private/a "b" /shared/c NIL)',
  "GETMETADATA (MAXSIZE 10 DEPTH infinity) INBOX (/private /shared/c)",
  "SETACL Drafts bob@example.org +lrs\r\nb LISTRIGHTS Drafts anyone\r\nc GETQUOTAROOT INBOX",
  "NOTIFY SET STATUS (SELECTED (MessageNew (UID) MessageExpunge)) (SUBTREE a (MailboxName))",
  "UID COPY 1 Trash\r\nb UID EXPUNGE 2:4\r\nc IDLE\r\nDONE",
].map((command) => `a ${command}\r\n`);

export const POP3 = [
  lines("CAPA", "USER alice@example.org", `PASS ${PASSWORD}`, "TOP 1 2", "DELE 1", "RSET"),
  lines("AUTH PLAIN", LOGIN, "STAT", "LIST 1", "UIDL 1", "RETR 1"),
];

export const SCRIPT = lines(
  'require ["body", "date", "fileinto", "foreverypart", "mime", "regex", "variables"];',
  'if anyof (address :domain :regex "to" "^(e[a-z]{1,9})\\\\.", size :over 1K) { set "a" "b"; }',
  'foreverypart { if header :mime :param "filename" :matches "content-disposition" "*.?x" {} }',
  'if date :zone "+0100" "date" "iso8601" "" { stop; } /* a */',
  'elsif body :text :contains "none" { fileinto text:\r\nJunk\r\n.\r\n; }',
);

export const MANAGESIEVE = [
  lines(`AUTHENTICATE "PLAIN" "${LOGIN}"`, `PUTSCRIPT "a" ${literal(SCRIPT)}`, 'GETSCRIPT "a"'),
  lines(
    `AUTHENTICATE "PLAIN" ${literal(LOGIN)}`,
    'HAVESPACE "b\\"" 100',
    'PUTSCRIPT "b" "keep;"',
    'RENAMESCRIPT "b" "c"',
    'SETACTIVE ""',
    "LISTSCRIPTS",
    'DELETESCRIPT "c"',
    'NOOP "tag"',
  ),
];
