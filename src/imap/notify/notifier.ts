// What one NOTIFY command asked for, until the next one.
import { StoreError } from "../../store/errors.ts";
import type { Topic } from "../../store/events.ts";
import { sendUnaskedItems } from "../fetch/unasked.ts";
import type { Selection } from "../selected/numbering.ts";
import type { MailboxView } from "../selected/view.ts";
import type { ImapState, User } from "../state.ts";
import {
  sendFirstPicture,
  sendMessageEvents,
  sendMetadataEvents,
  sendNameEvents,
} from "./events.ts";
import { type Interests, isMessageEvent, type NotifyEvent } from "./interests.ts";
import { type Picture, takePicture } from "./picture.ts";

export class Notifier {
  /** Whether the store may have changed since it was last asked. */
  stale = false;
  onChange?: () => void;
  private picture?: Picture;
  private readonly subscriptions = new Map<Topic, () => void>();

  constructor(
    private readonly state: ImapState,
    private readonly user: User,
    private readonly interests: Interests,
  ) {}

  get watchesSelected(): boolean {
    return (this.interests.selected?.events.length ?? 0) > 0;
  }

  /** Whether an expunge may be told while no command is running. */
  get pushesExpunges(): boolean {
    return this.wantsOfSelected("MessageExpunge") && !this.interests.selected?.delaysExpunges;
  }

  get watchesAnything(): boolean {
    return this.watchesSelected || this.picture !== undefined;
  }

  wantsOfSelected(event: NotifyEvent): boolean {
    return this.interests.selected?.events.includes(event) ?? false;
  }

  async start(withStatus: boolean): Promise<void> {
    if (this.interests.groups.length === 0) return;
    const picture = await takePicture(this.state, this.user, this.interests);
    await sendFirstPicture(this.state, picture, withStatus);
    this.keep(picture);
  }

  /** Of mailboxes other than the selected one. False if the store failed: then try again later. */
  async sendEvents(): Promise<boolean> {
    const { state, picture: before } = this;
    if (!this.stale || !before) return true;
    this.stale = false;
    try {
      const after = await takePicture(state, this.user, this.interests);
      sendNameEvents(state, before, after);
      sendMetadataEvents(state, before, after);
      await sendMessageEvents(state, before, after);
      this.keep(after);
      return true;
    } catch (error) {
      if (!(error instanceof StoreError)) throw error;
      state.client.log.error({ error: error.message }, "the store failed");
      this.stale = true;
      return false;
    }
  }

  sendNewMessages(view: MailboxView, selection: Selection): Promise<void> {
    return sendUnaskedItems(this.state, view, selection, this.interests.selected?.items);
  }

  close(): void {
    for (const unsubscribe of this.subscriptions.values()) unsubscribe();
  }

  private keep(picture: Picture): void {
    this.picture = picture;
    const topics = new Set<Topic>(["grants", `account:${this.user.accountId}`]);
    for (const { id, accountId, path } of picture.byId.values()) {
      topics.add(`account:${accountId}`);
      if (picture.eventsOf(path).some(isMessageEvent)) topics.add(`mailbox:${id}`);
    }
    for (const [topic, unsubscribe] of this.subscriptions) {
      if (topics.delete(topic)) continue;
      unsubscribe();
      this.subscriptions.delete(topic);
    }
    for (const topic of topics) {
      this.subscriptions.set(topic, this.state.store.events.subscribe(topic, this.notice));
      // Nobody was listening when the picture was taken.
      this.stale = true;
    }
  }

  private readonly notice = (): void => {
    this.stale = true;
    this.onChange?.();
  };
}
