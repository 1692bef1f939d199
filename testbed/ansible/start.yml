---
- name: Write the committee and node files, and start the replicas
  hosts: "{{ flashorder_hosts | default({}) | list }}"
  gather_facts: false
  ignore_unreachable: true
  tasks:
    - name: Put the request to the agent
      ansible.builtin.import_tasks: tasks/ask.yml

- name: Record the results
  ansible.builtin.import_playbook: record.yml
