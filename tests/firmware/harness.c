// An ATmega328P under simavr, seen from its pins. Python loads this as a library, so time moves only when it says so.

#include <avr_adc.h>
#include <avr_ioport.h>
#include <avr_uart.h>
#include <sim_avr.h>
#include <sim_elf.h>
#include <stdlib.h>

enum { FREQUENCY = 16000000, SUPPLY_MV = 5000, PINS = 14, OUTBOX = 4096 };

typedef struct {
  avr_t *avr;
  uint32_t level;
  avr_cycle_count_t since, high_cycles;
} Pin;

typedef struct {
  avr_t *avr;
  Pin pins[PINS];
  char outbox[OUTBOX];
  int sent;
} Uno;

static char port_of(int pin) { return pin < 8 ? 'D' : 'B'; }

static avr_irq_t *pin_irq(Uno *uno, int pin) {
  return avr_io_getirq(uno->avr, AVR_IOCTL_IOPORT_GETIRQ(port_of(pin)), pin % 8);
}

static void on_edge(avr_irq_t *irq, uint32_t level, void *param) {
  Pin *pin = param;
  if (pin->level) pin->high_cycles += pin->avr->cycle - pin->since;
  pin->since = pin->avr->cycle;
  pin->level = level & 1;
}

static void on_byte(avr_irq_t *irq, uint32_t byte, void *param) {
  Uno *uno = param;
  if (uno->sent < OUTBOX) uno->outbox[uno->sent++] = byte;
}

static void no_log(avr_t *avr, const int level, const char *format, va_list arguments) {}

Uno *uno_open(const char *elf) {
  elf_firmware_t firmware = {0};
  avr_global_logger_set(no_log);
  if (elf_read_firmware(elf, &firmware)) return NULL;
  Uno *uno = calloc(1, sizeof *uno);
  avr_t *avr = uno->avr = avr_make_mcu_by_name("atmega328p");
  avr_init(avr);
  firmware.frequency = FREQUENCY;
  firmware.vcc = firmware.avcc = firmware.aref = SUPPLY_MV;
  avr_load_firmware(avr, &firmware);
  uint32_t flags = 0;  // neither sleep in real time while the firmware polls, nor print what it sends
  avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
  avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_OUTPUT), on_byte, uno);
  for (int pin = 0; pin < PINS; pin++) {
    uno->pins[pin].avr = avr;
    avr_irq_register_notify(pin_irq(uno, pin), on_edge, &uno->pins[pin]);
  }
  return uno;
}

void uno_close(Uno *uno) {
  avr_terminate(uno->avr);
  free(uno);
}

void uno_reset(Uno *uno) { avr_reset(uno->avr); }

// Returns the cycles that have passed, or -1 if the processor crashed.
long uno_run(Uno *uno, long cycles) {
  const avr_cycle_count_t start = uno->avr->cycle;
  while (uno->avr->cycle < start + cycles) {
    const int state = avr_run(uno->avr);
    if (state == cpu_Done || state == cpu_Crashed) return -1;
  }
  return uno->avr->cycle - start;
}

void uno_hear(Uno *uno, int byte) {
  avr_raise_irq(avr_io_getirq(uno->avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_INPUT), byte);
}

// What the UART has sent since the last call; `into` holds OUTBOX bytes.
int uno_take(Uno *uno, char *into) {
  const int count = uno->sent;
  for (int i = 0; i < count; i++) into[i] = uno->outbox[i];
  uno->sent = 0;
  return count;
}

void uno_set_millivolts(Uno *uno, int input, int millivolts) {
  avr_raise_irq(avr_io_getirq(uno->avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_ADC0 + input), millivolts);
}

void uno_set_pin(Uno *uno, int pin, int level) { avr_raise_irq(pin_irq(uno, pin), level); }

int uno_drives(Uno *uno, int pin) {
  avr_ioport_state_t state;
  avr_ioctl(uno->avr, AVR_IOCTL_IOPORT_GETSTATE(port_of(pin)), &state);
  return state.ddr >> pin % 8 & 1;
}

// For how many cycles the pin has been high since the start.
long uno_high_cycles(Uno *uno, int number) {
  const Pin *pin = &uno->pins[number];
  return pin->high_cycles + (pin->level ? uno->avr->cycle - pin->since : 0);
}

// The registers, and the RAM after them.
uint8_t *uno_memory(Uno *uno) { return uno->avr->data; }
