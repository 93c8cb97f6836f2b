// All that NOTIFY watches, at one moment. Events are the differences between two pictures, and a
// picture holds only what the user may see, so no event can tell more than LIST and STATUS would.
import { type MetadataVersion, SERVER } from "../../store/mail/metadata.ts";
import type { ListedMailbox } from "../../store/mail/rights.ts";
import { mayUseMetadata } from "../commands/metadata.ts";
import { type MailboxTree, readTree } from "../list/tree.ts";
import type { ImapState, User } from "../state.ts";
import { eventsFor, type Interests, type NotifyEvent } from "./interests.ts";

export class Picture {
  readonly byId: ReadonlyMap<number, ListedMailbox>;
  metadata: MetadataVersion[] = [];

  constructor(
    readonly tree: MailboxTree,
    private readonly interests: Interests,
  ) {
    this.byId = new Map([...tree.mailboxes.values()].map((mailbox) => [mailbox.id, mailbox]));
  }

  eventsOf(name: string): NotifyEvent[] {
    return eventsFor(this.interests, name, this.tree.subscriptions.has(name));
  }

  /** The name to tell of a change of metadata under, if it is to be told. */
  metadataName(mailboxId: number): string | undefined {
    if (mailboxId === SERVER) return this.wants("ServerMetadataChange") ? "" : undefined;
    const mailbox = this.byId.get(mailboxId);
    if (!mailbox || !mayUseMetadata(mailbox.rights)) return undefined;
    return this.eventsOf(mailbox.path).includes("MailboxMetadataChange") ? mailbox.path : undefined;
  }

  wants(event: NotifyEvent): boolean {
    return this.interests.groups.some(({ events }) => events.includes(event));
  }
}

export async function takePicture(
  state: ImapState,
  user: User,
  interests: Interests,
): Promise<Picture> {
  const picture = new Picture(await readTree(state, user), interests);
  if (picture.wants("MailboxMetadataChange") || picture.wants("ServerMetadataChange")) {
    const userId = user.accountId;
    const sharedIds = [...picture.byId.values()]
      .filter(({ id, accountId }) => accountId !== userId && picture.metadataName(id))
      .map(({ id }) => id);
    picture.metadata = await state.store.read("listMetadataVersions", { userId, sharedIds });
  }
  return picture;
}
