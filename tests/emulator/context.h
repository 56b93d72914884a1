// Switches between stacks. swapcontext() makes a system call each time, so x86-64 goes without it.
#pragma once
#include <cstddef>

#if defined(__x86_64__)

extern "C" void simt_switch(void** save, void* load);
asm(R"(
    .pushsection .text
    .globl simt_switch
    .hidden simt_switch
simt_switch:
    push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
    mov %rsp, (%rdi)
    mov %rsi, %rsp
    pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
    ret
    .popsection
)");

struct Context {
    void* top;

    // Six registers to pop, the entry to return to, and a slot that aligns the stack as a call does.
    void start(char* stack, size_t size, void (*entry)()) {
        void** frame = reinterpret_cast<void**>(stack + size) - 8;
        frame[6] = reinterpret_cast<void*>(entry);
        top = frame;
    }
    void switch_to(Context& other) { simt_switch(&top, other.top); }
};

#else

#include <ucontext.h>

struct Context {
    ucontext_t state;

    void start(char* stack, size_t size, void (*entry)()) {
        getcontext(&state);
        state.uc_stack.ss_sp = stack;
        state.uc_stack.ss_size = size;
        makecontext(&state, entry, 0);
    }
    void switch_to(Context& other) { swapcontext(&state, &other.state); }
};

#endif
