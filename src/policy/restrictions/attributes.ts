import { formatAddress } from "../../message/address.ts";
import type { Attributes } from "../delegation.ts";
import { commonName, keyBitsOf } from "../tls-facts.ts";
import { certificateOf, fingerprintsOf } from "./certificate.ts";
import type { Question } from "./question.ts";

/** The request to a policy service (SMTPD_POLICY_README). What is not known is sent empty. */
export async function attributesOf(question: Question): Promise<Attributes> {
  const { peer, stage, mail, recipient } = question;
  const { confirmed = "unknown", reverse = "unknown" } = await question.clientName();
  const connection = peer.client?.connection;
  const certificate = certificateOf(peer);
  const [fingerprint, keyFingerprint] = certificate ? fingerprintsOf(certificate) : [];
  const hasAllRecipients = stage === "DATA" || stage === "END-OF-MESSAGE";
  return {
    request: "smtpd_access_policy",
    protocol_state: stage,
    protocol_name: peer.extended ? "ESMTP" : "SMTP",
    client_address: peer.ip,
    client_name: confirmed,
    client_port: connection?.remotePort,
    reverse_client_name: reverse,
    server_address: connection?.localIp,
    server_port: connection?.localPort,
    helo_name: peer.helo,
    sender: mail?.sender && formatAddress(mail.sender),
    recipient: recipient && formatAddress(recipient),
    recipient_count: hasAllRecipients ? mail?.accepted.length : 0,
    queue_id: mail?.queueId,
    instance: mail?.queueId,
    size: question.size ?? mail?.declaredSize ?? 0,
    etrn_domain: question.etrnDomain,
    stress: "",
    sasl_method: peer.account && peer.mechanism,
    sasl_username: peer.account?.name,
    sasl_sender: mail?.submitter,
    ccert_subject: commonName(certificate?.subject),
    ccert_issuer: commonName(certificate?.issuer),
    ccert_fingerprint: fingerprint,
    ccert_pubkey_fingerprint: keyFingerprint,
    encryption_protocol: peer.tls?.version,
    encryption_cipher: peer.tls?.cipher,
    encryption_keysize: peer.tls ? keyBitsOf(peer.tls.cipher) : 0,
  };
}
