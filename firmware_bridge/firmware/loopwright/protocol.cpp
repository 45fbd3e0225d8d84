// The board's side of docs/serial-protocol.md, and the two watchdogs.

#include <Arduino.h>
#include <avr/wdt.h>
#include <util/crc16.h>

#include "channels.h"
#include "loopwright.h"

#define PROTOCOL_VERSION "1"

namespace loopwright {
namespace {

const uint8_t MAX_LINE = 110;
const uint8_t MAX_CHANNELS = 6;
const uint8_t CRC_DIGITS = 4;
const uint8_t SEQUENCE_DIGITS = 5;
const uint8_t VALUE_DIGITS = 9;  // any number of that length fits an int32_t
const uint16_t CRC_START = 0xFFFF;

enum class State : uint8_t { Reset, Running, Expired };

struct Item {
  const char *name;
  uint8_t nameLength;
  Channel channel;
  int32_t value;
};

State state = State::Reset;
bool greeted;  // between HELLO and START
uint32_t watchdogMs, fedMs;
char line[MAX_LINE + 1];
uint8_t lineLength;  // 0 while waiting for a line's mark
uint16_t replyCrc;

char hexDigit(uint16_t crc, uint8_t place) { return "0123456789ABCDEF"[(crc >> (12 - 4 * place)) & 0xF]; }

void say(const char *text, uint8_t length) {
  for (uint8_t i = 0; i < length; i++) {
    replyCrc = _crc_xmodem_update(replyCrc, text[i]);
    Serial.write(text[i]);
  }
}

void say(const char *text) { say(text, strlen(text)); }

// Each take function moves `at` past what it names, and is false if that is not there.
bool take(const char *&at, const char *text) {
  const size_t length = strlen(text);
  if (strncmp(at, text, length) != 0) return false;
  at += length;
  return true;
}

bool takeDigits(const char *&at, uint8_t most, int32_t &value) {
  value = 0;
  uint8_t count = 0;
  for (; count < most && *at >= '0' && *at <= '9'; count++) value = 10 * value + (*at++ - '0');
  return count > 0;
}

bool takeItem(const char *&at, bool withValue, Item &item) {
  if (!take(at, " ") || *at < 'A' || *at > 'Z') return false;
  item.name = at++;
  int32_t number;
  if (!takeDigits(at, 2, number)) return false;
  item.nameLength = at - item.name;
  const bool padded = item.nameLength == 3 && number < 10;  // D05 is not D5
  item.channel = {padded ? '?' : item.name[0], static_cast<uint8_t>(number)};
  if (!withValue) return true;
  if (!take(at, "=")) return false;
  const bool negative = take(at, "-");
  if (!takeDigits(at, VALUE_DIGITS, item.value)) return false;
  if (negative) item.value = -item.value;
  return true;
}

void sayItem(const Item &item, bool done) {
  char digits[sizeof "-2147483648"];
  say(" ");
  say(item.name, item.nameLength);
  say("=");
  say(done ? ltoa(item.value, digits, 10) : "?");
}

void obeyChannelCommand(const char *at) {
  const bool get = take(at, "GET"), set = !get && take(at, "SET"), safe = !get && !set && take(at, "SAFE");
  if (!get && !set && !safe) return say("ERR SYNTAX");
  Item items[MAX_CHANNELS];
  uint8_t count = 0;
  do {
    if (count == MAX_CHANNELS || !takeItem(at, !get, items[count++])) return say("ERR SYNTAX");
  } while (*at);

  if (safe) {
    if (!greeted) return say("ERR ORDER");
  } else {
    if (state != State::Running) return say(state == State::Reset ? "ERR RESET" : "ERR EXPIRED");
    fedMs = millis();
  }
  say("OK");
  for (Item *item = items; item < items + count; item++) {
    sayItem(*item, get   ? readChannel(item->channel, item->value)
                   : set ? writeChannel(item->channel, item->value)
                         : offerSafeValue(item->channel, item->value));
  }
}

void obey(const char *at) {
  if (strcmp(at, "HELLO") == 0) {
    greeted = true;
    dropOffers();
    return say("OK LOOPWRIGHT " PROTOCOL_VERSION);
  }
  if (!take(at, "START ")) return obeyChannelCommand(at);
  int32_t ms;
  if (!takeDigits(at, VALUE_DIGITS, ms) || *at) return say("ERR SYNTAX");
  if (!greeted) return say("ERR ORDER");
  acceptOffers();
  greeted = false;
  watchdogMs = ms;
  fedMs = millis();
  state = State::Running;
  say("OK");
}

// Whether the line ends in its CRC, which is then cut off.
bool stripCrc() {
  if (lineLength <= 1 + CRC_DIGITS) return false;
  line[lineLength] = '\0';
  char *star = line + lineLength - CRC_DIGITS - 1;
  if (*star != '*') return false;
  *star = '\0';
  if (strcmp(star + 1, "xxxx") == 0) return true;
  uint16_t crc = CRC_START;
  for (const char *at = line; *at; at++) crc = _crc_xmodem_update(crc, *at);
  for (uint8_t place = 0; place < CRC_DIGITS; place++) {
    if (star[1 + place] != hexDigit(crc, place)) return false;
  }
  return true;
}

void answerLine() {
  const char *body = line + 1;
  int32_t sequence;
  if (!stripCrc() || !takeDigits(body, SEQUENCE_DIGITS, sequence) || !take(body, " ")) return;
  replyCrc = CRC_START;
  say("<");
  say(line + 1, body - (line + 1));
  obey(body);
  Serial.write('*');
  for (uint8_t place = 0; place < CRC_DIGITS; place++) Serial.write(hexDigit(replyCrc, place));
  Serial.write("\r\n");
}

void hear(int byte) {
  if (byte == '>') {
    line[0] = byte;
    lineLength = 1;
  } else if (byte == '\r' || byte == '\n') {
    answerLine();
    lineLength = 0;
  } else if (lineLength > 0 && lineLength < MAX_LINE && byte >= ' ' && byte <= '~') {
    line[lineLength++] = byte;
  } else {
    lineLength = 0;
  }
}

void watchHost() {
  // The difference of two unsigned times is right across the wrap of millis(), after 49 days.
  if (state == State::Running && millis() - fedMs >= watchdogMs) {
    state = State::Expired;
    makeSafe();
  }
}

}  // namespace

void begin(uint32_t baudrate) {
  wdt_enable(WDTO_1S);
  Serial.begin(baudrate);
  Serial.write("Loopwright, protocol " PROTOCOL_VERSION "\r\n");
}

void poll() {
  wdt_reset();
  watchHost();
  // Only what is here already: bytes that never stop must not keep us from the watchdogs.
  for (int waiting = Serial.available(); waiting > 0; waiting--) hear(Serial.read());
}

bool hostPresent() { return state == State::Running; }

}  // namespace loopwright
