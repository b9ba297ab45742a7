// Formats numbers and times as text.

const formatter = (options) => new Intl.NumberFormat("en-US", options).format;

export const whole = formatter({ maximumFractionDigits: 0 });
export const plain = formatter({ maximumFractionDigits: 8 });
export const compact = formatter({ notation: "compact", maximumSignificantDigits: 3 });

export const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;

// Counts the decimal places of a decimal string, without trailing zeros.
export const placesOf = (text) => (text.split(".")[1] ?? "").replace(/0+$/, "").length;

// Formats a decimal string with thousands separators and a fixed number of places.
// It works on the digits, because a float would change large sizes.
export function padded(text, places) {
  const [units, fraction = ""] = text.split(".");
  const grouped = units.replace(/\B(?=(\d{3})+$)/g, ",");
  return places ? `${grouped}.${fraction.padEnd(places, "0").slice(0, places)}` : grouped;
}

export function duration(ms) {
  const units = [[86_400_000, "d"], [3_600_000, "h"], [60_000, "min"], [1000, "s"]];
  const [size, unit] = units.find(([each]) => Math.abs(ms) >= each) ?? [1, "ms"];
  const value = ms / size;
  return `${size > 1 && Math.abs(value) < 10 ? value.toFixed(1) : whole(value)} ${unit}`;
}

// Formats milliseconds since 1970 as a UTC date and time, or as "" if they are out of range.
export const dateAndTime = (ms) => (new Date(ms).toJSON() ?? "").slice(0, 19).replace("T", " ");
export const clock = (ms) => dateAndTime(ms).slice(11);

// Returns the least of 1, 2, 5, 10, 20… that reaches the value.
export function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value || 1));
  return power * [1, 2, 5, 10].find((digit) => digit * power >= value);
}
