import type { Topic } from "../events.ts";
import type { SqlValue, Transaction } from "../sql.ts";
import { fromColumn, POSTGRES, toParameter, translate } from "./dialect.ts";
import type { Link } from "./link.ts";

/** Bun prepares each statement and never forgets one. The bound is for those that are assembled. */
const MAX_PREPARED = 500;

export class PostgresDriver implements Transaction {
  readonly dialect = POSTGRES;
  now = 0;
  topics: Topic[] = [];
  private readonly translated = new Map<string, string>();

  constructor(readonly link: Link) {}

  /** Whether another transaction should be begun here. */
  get isFit(): boolean {
    return !this.link.lost && this.translated.size < MAX_PREPARED;
  }

  async all<Row>(statement: string, ...parameters: SqlValue[]): Promise<Row[]> {
    const rows = await this.link.objects<object>(...this.prepare(statement, parameters));
    return Array.from(rows, (row) => {
      const columns = Object.entries(row).map(([name, value]) => [name, fromColumn(value)]);
      return Object.fromEntries(columns) as Row;
    });
  }

  async get<Row>(statement: string, ...parameters: SqlValue[]): Promise<Row | undefined> {
    return (await this.all<Row>(statement, ...parameters))[0];
  }

  async values<Row>(statement: string, ...parameters: SqlValue[]): Promise<Row[]> {
    const rows = await this.link.arrays(...this.prepare(statement, parameters));
    return Array.from(rows, (row) => row.map(fromColumn) as Row);
  }

  async run(statement: string, ...parameters: SqlValue[]): Promise<number> {
    return (await this.link.arrays(...this.prepare(statement, parameters))).count;
  }

  async insert(statement: string, ...parameters: SqlValue[]): Promise<number> {
    const [row] = await this.values<[number]>(`${statement} RETURNING id`, ...parameters);
    return row?.[0] ?? 0;
  }

  publish(topic: Topic): void {
    this.topics.push(topic);
  }

  private prepare(statement: string, parameters: SqlValue[]): [string, SqlValue[]] {
    const text = this.translated.get(statement) ?? translate(statement);
    this.translated.set(statement, text);
    return [text, parameters.map(toParameter)];
  }
}
