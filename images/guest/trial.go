package main

import (
	"fmt"
	"io"
	"os"
	"strconv"
	"syscall"
)

// try is the applet `try WHAT AMOUNT`, the only process of a container that finds out what an engine really does.
// It prints "trying", goes past one limit, and prints "unlimited" or "limited" unless it has been killed.
// src/sandbox/backends/engine-trial.ts is the other end.
func try(args []string) error {
	amount, err := strconv.Atoi(args[1])
	if err != nil {
		return err
	}
	fmt.Println("trying")
	isLimited := true
	switch args[0] {
	case "cpus":
		isLimited = isCPULimited(args[1])
	case "pids":
		isLimited = arePidsLimited(amount)
	case "memory":
		isLimited = !canFill(amount)
	case "files":
		err = os.WriteFile("/written", []byte("written"), 0o600)
	}
	if err != nil {
		return err
	}
	fmt.Println(map[bool]string{true: "limited", false: "unlimited"}[isLimited])
	// The control plane may still ask the engine about the container.
	_, err = io.Copy(io.Discard, os.Stdin)
	return err
}

func canFill(size int) bool {
	memory, err := syscall.Mmap(-1, 0, size, syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_ANON|syscall.MAP_PRIVATE)
	for offset := 0; offset < len(memory); offset += os.Getpagesize() {
		memory[offset] = 1
	}
	return err == nil
}
