"""Formula -> frozen encoding -> float64 matrix."""
