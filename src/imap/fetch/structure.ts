// BODY and, with the extension data, BODYSTRUCTURE (RFC 3501 §7.4.2).
import { findParameter, joinContinuations, type Parameters } from "../../message/content-fields.ts";
import type { MimePart } from "../../message/mime.ts";
import { formatString, formatStringOrNil } from "../syntax/strings.ts";
import { formatEnvelope } from "./envelope.ts";

/** The grammar has no multipart without parts, so one that has none is shown with this. */
const EMPTY_PART: MimePart = {
  type: "text",
  subtype: "plain",
  parameters: [],
  encoding: "7bit",
  start: 0,
  bodyStart: 0,
  end: 0,
  lines: 0,
};

function formatStrings(strings: readonly string[] = []): string {
  return strings.length > 0 ? `(${strings.map(formatString).join(" ")})` : "NIL";
}

function formatParameters(parameters: Parameters): string {
  if (parameters.length === 0) return "NIL";
  const pairs = joinContinuations(parameters).map(
    ([name, value]) => `${formatString(name)} ${formatString(value)}`,
  );
  return `(${pairs.join(" ")})`;
}

/** RFC 2045 §5.2 */
function withDefaultCharset({ type, parameters }: MimePart): Parameters {
  if (type !== "text" || findParameter(parameters, "charset") !== undefined) return parameters;
  return [...parameters, ["charset", "us-ascii"]];
}

function formatPresentation({ disposition, languages, location }: MimePart): string {
  const shown = disposition
    ? `(${formatString(disposition.type)} ${formatParameters(disposition.parameters)})`
    : "NIL";
  return `${shown} ${formatStrings(languages)} ${formatStringOrNil(location)}`;
}

function formatMultipart(part: MimePart, extended: boolean): string {
  const children = part.parts?.length ? part.parts : [EMPTY_PART];
  const basic = `${children.map((child) => formatStructure(child, extended)).join("")} ${formatString(part.subtype)}`;
  if (!extended) return `(${basic})`;
  return `(${basic} ${formatParameters(part.parameters)} ${formatPresentation(part)})`;
}

export function formatStructure(part: MimePart, extended: boolean): string {
  if (part.type === "multipart") return formatMultipart(part, extended);
  const fields = [
    formatString(part.type),
    formatString(part.subtype),
    formatParameters(withDefaultCharset(part)),
    formatStringOrNil(part.id),
    formatStringOrNil(part.description),
    formatString(part.encoding.toUpperCase()),
    part.end - part.bodyStart,
  ];
  const attached = part.parts?.[0];
  if (attached) fields.push(formatEnvelope(attached.envelope), formatStructure(attached, extended));
  if (attached || part.type === "text") fields.push(part.lines);
  if (extended) fields.push(formatStringOrNil(part.md5), formatPresentation(part));
  return `(${fields.join(" ")})`;
}
