/** What vacation and duplicate are remembered by: short, and telling nothing about the mail. */
export function memoryKey(...parts: readonly string[]): string {
  return Bun.CryptoHasher.hash("sha256", JSON.stringify(parts), "base64url");
}
