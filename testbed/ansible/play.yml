---
- name: Send the load, and inject the faults
  hosts: "{{ flashorder_hosts | default({}) | list }}"
  gather_facts: false
  ignore_unreachable: true
  tasks:
    - name: Put the request to the agent
      ansible.builtin.import_tasks: tasks/ask.yml

- name: Record the results
  ansible.builtin.import_playbook: record.yml
