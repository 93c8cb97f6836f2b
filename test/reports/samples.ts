import { crc32, deflateRawSync } from "node:zlib";

const NOW = Math.floor(Date.now() / 1000);

function record(ip: string, count: number, result: string, via: string) {
  const disposition = result === "pass" ? "none" : "reject";
  return `<record><row><source_ip>${ip}</source_ip><count>${count}</count><policy_evaluated>
    <disposition>${disposition}</disposition><dkim>${result}</dkim><spf>fail</spf></policy_evaluated></row>
    <identifiers><header_from>Example.ORG</header_from></identifiers>
    <auth_results><dkim><domain>${via}</domain><result>pass</result></dkim></auth_results></record>`;
}

export function dmarcXml(id: string, domain = "example.org") {
  return `<?xml version="1.0"?><feedback xmlns="urn:ietf:params:xml:ns:dmarc-2.0">
    <report_metadata><org_name>Big &amp; Co</org_name><report_id>${id}</report_id>
    <date_range><begin>${NOW - 86400}</begin><end>${NOW}</end></date_range></report_metadata>
    <policy_published><domain>${domain}</domain><p>reject</p></policy_published>
    ${record("192.0.2.1", 10, "pass", "example.org")}${record("192.0.2.66", 3, "fail", "bulk.example")}
    </feedback>`;
}

export const TLS_JSON = JSON.stringify({
  "organization-name": "Other",
  "date-range": { "end-datetime": new Date().toISOString() },
  "report-id": "t1",
  policies: [
    {
      policy: { "policy-type": "sts", "policy-domain": "example.org" },
      summary: { "total-successful-session-count": 50, "total-failure-session-count": 2 },
      "failure-details": [
        {
          "result-type": "certificate-expired",
          "receiving-mx-hostname": "mail.example.org",
          "failed-session-count": 2,
        },
      ],
    },
  ],
});

/** As one that is written to a stream: the sizes are only in the directory. */
export function zip(content: string | Buffer) {
  const [name, packed] = [Buffer.from("report.xml"), deflateRawSync(content)];
  const [local, entry, end] = [Buffer.alloc(30), Buffer.alloc(46), Buffer.alloc(22)];
  local.write("PK\x03\x04\x14\0\x08\0\x08");
  local.writeUInt16LE(name.length, 26);
  entry.write("PK\x01\x02\x14\0\x14\0\x08\0\x08");
  entry.writeUInt32LE(crc32(content), 16);
  entry.writeUInt32LE(packed.length, 20);
  entry.writeUInt16LE(name.length, 28);
  end.write("PK\x05\x06\0\0\0\0\x01\0\x01");
  end.writeUInt32LE(local.length + name.length + packed.length, 16);
  return Buffer.concat([local, name, packed, entry, name, end]);
}

export function reportMail(attachment: string | Buffer) {
  const encoded = Buffer.from(attachment).toString("base64").replace(/.{76}/g, "$&\r\n");
  const type = "Content-Type: application/octet-stream\r\nContent-Transfer-Encoding: base64";
  return `From: reports@bank.example\r\nSubject: Report\r\n${type}\r\n\r\n${encoded}\r\n`;
}
